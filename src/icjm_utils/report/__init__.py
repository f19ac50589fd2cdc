"""How are notebooks and replicates run and published?"""
