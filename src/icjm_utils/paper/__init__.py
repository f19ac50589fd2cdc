"""What did Yang et al. claim, and does it hold?"""
