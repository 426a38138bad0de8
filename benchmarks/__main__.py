"""Run every benchmark, or those named: `python -m benchmarks curve improve`."""

import sys

from benchmarks import commands, kinds, library, release, serving

BENCHMARKS = {
    "curve": library.curve,
    "improve": library.improve,
    "kinds": kinds.kinds,
    "tenfold": kinds.tenfold,
    "counts": kinds.counts,
    "large-review": commands.large_review,
    "start-up": commands.start_up,
    "release": release.against_release,
    "small-review": commands.small_review,
    "serving": serving.serving,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        for figure in BENCHMARKS[name]():
            print(figure, flush=True)
