"""What several notebooks share, and the replicates of their studies, which run on Dask's workers.

Unlike the names of `icjm_utils`, these may change between releases.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "centre": ["centre_measures", "centre_recalibrated", "riskier_centre", "shortcuts_replicate"],
        "claims": [
            *("CONTRASTS", "expected_shares", "paper_claims", "published_estimates", "study_truth"),
            *("SCHEDULES", "draw_band", "draw_mean_error", "plot_biases"),
        ],
        "missed": ["missed_fit", "missed_kinds", "missed_policies", "missed_savings"],
        "replicate": ["fit_from", "means_of", "planners", "simulation", "stream", "two_markers"],
        "savings": ["policies_replicate", "replayed_tests", "saving_replicate", "score_path"],
        "summary": [
            *("convergence_table", "curve_table", "hazard_ratio_table", "patient_table", "replicate_table"),
            *("equal_delay_table", "frontier_table", "with_error"),
            *("STANDARD_ERRORS", "judge_coverage", "judge_difference", "saving"),
        ],
        "travel": ["selection_replicate", "tomer_study", "travel_replicate", "with_hazard_factors"],
    },
)
