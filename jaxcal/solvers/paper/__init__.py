"""Algorithm 1 of Repetti et al. (2017) and its StEFCal baselines, which share one compiled cycle loop."""
