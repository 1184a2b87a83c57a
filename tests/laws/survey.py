"""Holds many models to the laws: `python -m laws.survey 0 1000`, from the folder of the tests."""

import argparse
import sys
import time
import traceback
from collections import Counter

from threadpoolctl import threadpool_limits

import in_process
from kbesolver import EquilibriumError
from kbetui import InputError
from kbetui.config.schema import Config
from laws.checking import config_for, violation
from laws.laws import LAWS
from laws.models import draw


def outcome(seed, name, brief):
    """One of held, violated, refused, without a start and crashed, and what there is to say."""
    try:
        text = violation(seed, name)
    except InputError as error:
        return "refused", str(error)
    except EquilibriumError as error:
        return "without a start", str(error)
    except Exception as error:
        return "crashed", repr(error) if brief else traceback.format_exc()
    return "violated" if text else "held", text


def survey(seeds, names, brief):
    counts = Counter()
    for seed in seeds:
        try:
            Config().updated(draw(seed))
        except InputError as error:
            print(f"{seed} refused as drawn: {error}", flush=True)
            counts["models refused"] += 1
            continue
        for name in names:
            if config_for(seed, name):
                kind, text = outcome(seed, name, brief)
                counts[kind] += 1
                if text:
                    print(f"{seed} {name} {kind}: {text}", flush=True)
                if kind == "without a start" and name == "equilibrium_is_still":
                    break  # no other law would find one
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, nargs="?", help="the seed after the last")
    parser.add_argument("--law", action="append", choices=LAWS, metavar="NAME", help="only these")
    parser.add_argument("--brief", action="store_true", help="a crash takes one line")
    parser.add_argument("--toml", action="store_true", help="print the configs, and solve nothing")
    given = parser.parse_args()
    seeds = range(given.first, given.end or given.first + 1)
    if given.toml:
        print(
            *(f"# seed {seed}\n{Config().updated(draw(seed)).to_toml()}" for seed in seeds),
            sep="\n",
        )
        return 0
    threadpool_limits(1)
    in_process.install()
    began = time.monotonic()
    counts = survey(seeds, given.law or LAWS, given.brief)
    summary = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    print(f"{len(seeds)} models in {time.monotonic() - began:.0f} s: {summary}")
    return int(bool(counts["violated"] or counts["crashed"]))


if __name__ == "__main__":
    sys.exit(main())
