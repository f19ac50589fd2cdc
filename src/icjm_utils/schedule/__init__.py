"""When should he be tested? From a risk curve to a schedule (Section 4.2, and two exact searches)."""
