"""The thresholds that the measures and the decision share. The unit of work is that of `engines.base.Cost`."""

SMALL = 1_000
"""Up to this order a stored operator's graph takes a few milliseconds, which is what weighing it would take."""
MARGIN = 2.0
"""A forecast is trusted within this factor."""
DOUBT = 1.5
"""CG stalls late, so unless A is a graph, its forecasts as a rule fall short by this factor."""
EXPECTED_CONDITION = 3.0
"""What a fit is expected to reach before it is made, unless it is to be exact."""
POOR = 60
"""A fit with a condition number above this is called poor."""
