"""The boundary model's Lebesgue error on the paper's cases, beside the paper's."""

import argparse

import numpy as np

from hedgerow.models import boundary
from hedgerow.models.boundary.accuracy import errors

from .common import log, print_table, quiet_fit

# Mean and standard error over 100 images, times 100: Li and Ghosal (2017), Tables 1 and 2.
# Table 2 gives only the largest standard error of each column, over three methods.
PAPER = {
    "B1": (0.64, 0.02),
    "B2": (0.67, 0.02),
    "B3": (2.26, 0.02),
    "G1": (0.11, 0.01),
    "G2": (0.99, 0.26),
    "G3": (0.69, 0.19),
    "G4": (0.99, 0.27),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--priors", choices=["paper"])
    parser.add_argument(
        "--find-center",
        action="store_true",
        help="let prepare find the reference point, instead of using the image's middle",
    )
    args, rows = parser.parse_args(), []
    for case in args.cases:
        found, covered, converged = [], 0, 0
        for seed in range(args.first_seed, args.first_seed + args.images):
            data, truth = boundary.simulate(case, seed=seed)
            if args.find_center:
                frame = data.origin.frame
                data = boundary.prepare(frame.values, points=frame.points, spacing=frame.spacing)
            result = quiet_fit(data, seed=seed, priors=args.priors)
            summary = boundary.summarize(result).sel(object=1)
            down, across = (
                (truth[f"outline_{axis}"] - summary[f"center_{axis}"]).values * step
                for axis, step in zip(("row", "col"), summary.attrs["spacing"], strict=True)
            )
            angle, distance = np.arctan2(down, across), np.hypot(down, across)
            radius = np.interp(summary["angle"], angle, distance, period=2 * np.pi)
            found.append(100 * errors(summary, truth)["lebesgue"])
            covered += bool(
                ((summary["band_lower"] <= radius) & (radius <= summary["band_upper"])).all()
            )
            converged += result.attrs["converged"]
            log(
                f"{case} #{seed} {found[-1]:.2f} {result.attrs['warnings']} {result.attrs['notes']}"
            )
        error = np.std(found, ddof=1) / np.sqrt(len(found))
        rows.append(
            {
                "case": case,
                "error ×100 (SE)": f"{np.mean(found):.3f} ({error:.3f})",
                "paper (SE)": "{} ({})".format(*PAPER[case]),
                "band covers": covered,
                "converged": converged,
            }
        )
        log(str(rows[-1]))
    print(f"{args.images} images of 100 × 100 points.")
    print_table(rows)


if __name__ == "__main__":
    main()
