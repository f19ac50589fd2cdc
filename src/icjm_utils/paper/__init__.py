"""What did Yang et al. claim, and does it hold? Their tables, their study, our side studies, and the audit.

The notebooks use these names. Unlike those of `icjm_utils`, they may change between releases.
"""

from icjm_utils.lazy import lazily

__getattr__ = lazily(
    __name__,
    {
        "claims": [
            "STANDARD_ERRORS",
            "audit",
            "expected_shares",
            "paper_claims",
            "published_evidence",
            "study_evidence",
        ],
        "contrasts": ["CONTRASTS"],
        "explorer": ["Explorer"],
        "figures": ["figures"],
        "pass_tables": ["estimates_table", "published_estimates", "table_s1"],
        "policy_tables": ["equal_delay_table", "frontier_table", "saving"],
        "shortcuts": ["riskier_centre"],
        "side_tables": [
            "estimator_table",
            "new_patient_table",
            "promise_table",
            "savings_table",
            "shortcut_table",
        ],
        "summary": [
            "bias_table",
            "convergence_table",
            "curve_table",
            "hazard_ratio_table",
            "late_hazard_table",
            "patient_table",
            "prediction_errors",
            "replicate_table",
            "study_summary",
            "with_error",
        ],
    },
)
