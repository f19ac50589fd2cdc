"""Interval-censored cause-specific joint models and personalised biopsy schedules (Yang et al.).

Start from `read_cohort`, `fit_model` or `published`, `Fit.predict` and `plan_schedule`. Times are years since
entry, and intervals are 95% equal-tailed. The examples take ``icjm``, ``np`` and ``pd`` as imported, and
``forecast`` as the result of the example in `Fit.predict`.

Each folder answers one question and imports only those before it: cohort, model, inference, prediction,
schedule, fit, validation, policies, plot, clinic, paper, report. Only the names in ``__all__`` are public.
"""

import lazy_loader

# The stub beside this file lists the public names. Each is imported at its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
