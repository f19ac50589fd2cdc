"""What several notebooks share, and the replicates of their studies, which run on Dask's workers.

Unlike the names of `icjm_utils`, these may change between releases.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "centre": ["centre_measures", "shortcuts_replicate", "true_measures"],
        "claims": [
            *("CONTRASTS", "expected_shares", "paper_claims", "published_estimates"),
            *("SCHEDULES", "draw_band", "draw_mean_error", "plot_biases"),
        ],
        "planning": ["fit_replicate", "policy_replicate", "replayed_tests", "score_path"],
        "replicate": ["fit_from", "means_of", "planners", "simulation", "stream"],
        "summary": [
            *("convergence_table", "curve_table", "hazard_ratio_table", "patient_table", "replicate_table"),
            *("equal_delay_table", "frontier_table", "with_error"),
            *("STANDARD_ERRORS", "judge_coverage", "judge_difference", "saving"),
        ],
    },
)
