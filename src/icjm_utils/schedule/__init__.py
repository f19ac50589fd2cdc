"""Step 4: from a risk curve to a schedule of biopsies (Section 4.2, and two exact searches beyond it)."""
