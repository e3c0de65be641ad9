"""Reproduce the five papers' simulation studies, and the calibration of jaxcp's defaults.

python benchmarks/validate.py                  # quick: few runs, so wide errors
python benchmarks/validate.py --full --write   # the figures in the docs
python benchmarks/validate.py costa robbins --co2 co2.csv --enso soi.csv
"""

import argparse
import time
import warnings

from report import publish
from studies import (
    calibration,
    climate,
    costa,
    duggins,
    likelihoods,
    locations,
    lund_reeves,
    lyubchich,
    networks,
    own_models,
    own_scans,
    price,
    regions,
    robbins,
    segmentation,
    shapes,
    sizes,
    trends,
)
from studies.cells import Setting

import jaxcp

STUDIES = {
    "lund-reeves": ("validation.md", lund_reeves.run),
    "lyubchich": ("validation.md", lyubchich.run),
    "costa": ("validation.md", costa.run),
    "duggins": ("validation.md", duggins.run),
    "robbins": ("validation.md", robbins.run),
    "calibration": ("calibration.md", calibration.run),
    "climate": ("calibration.md", climate.run),
    "climate-intervals": ("calibration.md", climate.run_intervals),
    "retesting": ("calibration.md", climate.run_retesting),
    "price": ("calibration.md", price.run),
    "locations": ("calibration.md", locations.run),
    "segment": ("calibration.md", segmentation.run),
    "counts": ("calibration.md", segmentation.run_posterior),
    "sizes": ("calibration.md", sizes.run),
    "trends": ("calibration.md", trends.run),
    "slopes": ("calibration.md", trends.run_slopes),
    "detectable": ("calibration.md", trends.run_detectable),
    "annual": ("calibration.md", trends.run_annual),
    "likelihoods": ("calibration.md", likelihoods.run),
    "likelihood-power": ("calibration.md", likelihoods.run_power),
    "return-levels": ("calibration.md", likelihoods.run_levels),
    "non-detects": ("calibration.md", likelihoods.run_non_detects),
    "regions": ("calibration.md", regions.run),
    "field": ("calibration.md", regions.run_field),
    "networks": ("calibration.md", networks.run),
    "own-models": ("calibration.md", own_models.run),
    "own-scans": ("calibration.md", own_scans.run),
    "shapes": ("calibration.md", shapes.run),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--full", action="store_true", help="the run counts used in the docs")
    parser.add_argument("--write", action="store_true", help="update the docs' tables and figures")
    parser.add_argument("--co2", help="NOAA's monthly Mauna Loa file, with a column 'interpolated'")
    parser.add_argument(
        "--enso", help="a monthly ENSO index from 1957 or earlier: dates and values"
    )
    parser.add_argument("--control-runs", help="annual means of unforced runs, a column for each")
    parser.add_argument("--tables", nargs="+", default=(), help="only these calibration tables")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"unknown study: {', '.join(sorted(unknown))}")
    if (args.co2 is None) != (args.enso is None):
        parser.error("--co2 and --enso go together")
    warnings.simplefilter("ignore", jaxcp.CalibrationWarning)  # published recipes are the point
    given = args.co2, args.enso, tuple(args.tables), args.control_runs
    setting = Setting(args.full, args.write, *given)
    for name in args.studies or STUDIES:
        page, run = STUDIES[name]
        start = time.perf_counter()
        for table, text in run(setting):
            publish(page, table, text, args.write)
        print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
