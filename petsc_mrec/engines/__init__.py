"""The ways to find an approximator, behind the interface in `base`. A folder for each value of ``-pc_mrec_method``."""
