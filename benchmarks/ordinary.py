"""The time of each ordinary problem over the time of the stock problem in the same room."""

import argparse

import pandas as pd

import jtod
from benchmarks import cases
from benchmarks.timing import one_thread, print_header, print_row, time_solve


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "rooms", nargs="*", metavar="NxK", help="N is a square; default: the race's"
    )
    parser.add_argument("--placements", type=int, default=9, help="of the users, in each room")
    options = parser.parse_args(argv)
    rooms = [map(int, room.split("x")) for room in options.rooms] or cases.ROOMS
    rows = {}
    with one_thread():
        jtod.solve(cases.ordinary(cases.office(4, 2), "lux"))  # no timing pays for an import
        print_header("LEDs x users", "stock, ms", *cases.KINDS[1:])
        for leds, users in rooms:
            stocks = [cases.office(leds, users, seed=seed) for seed in range(options.placements)]
            seconds = pd.DataFrame(
                {kind: time_solve(cases.ordinary(stock, kind), 1)[0] for kind in cases.KINDS}
                for stock in stocks
            )
            row = rows[leds, users] = seconds.div(seconds.stock, axis=0).median()
            print_row(f"{leds} x {users}", 1e3 * seconds.stock.median(), *row.iloc[1:])
    print(f"\nTimes over the stock problem's; medians of {options.placements} placements.")
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    main()
