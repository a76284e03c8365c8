"""`reconstruct` on a day of `float` as star lists, and on a tenth of that."""

import os
import sys
import tempfile
import time
from pathlib import Path

import msgpack
from mcap.reader import make_reader

from benchmarks.long_logs import make_log, run
from benchmarks.report import Report


def reconstructed(log):
    output = log.with_suffix(".parquet")
    result = run("reconstruct", log, "-o", output)
    output.unlink()
    return result


def only_reading_s(log):
    start = time.perf_counter()
    with log.open("rb") as file:
        for _, _, message in make_reader(file).iter_messages(log_time_order=False):
            msgpack.unpackb(message.data)
    return time.perf_counter() - start


def main():
    hours = float(sys.argv[1]) if len(sys.argv) > 1 else 24.0
    report = Report(f"reconstruct: {hours:g} h at 200 Hz, with 10 star lists a second, to Parquet")
    with tempfile.TemporaryDirectory() as name:
        short = make_log(Path(name) / "short.mcap", hours * 360)
        reconstructed(short)  # which compiles
        short_s, short_mb, _ = reconstructed(short)
        long = make_log(Path(name) / "long.mcap", hours * 3600)
        os.sync()
        report.note("the log", f"{long.stat().st_size / 1e9:.2f} GB")
        long_s, long_mb, _ = reconstructed(long)
        peer_s = only_reading_s(long)
    report.note("a tenth as long", f"{short_s:.1f} s, {short_mb:.0f} MB")
    report.note(
        "all of it, and only reading it", f"{long_s:.1f} s, {long_mb:.0f} MB; {peer_s:.1f} s"
    )
    report.check("time, over reading it with mcap and msgpack", long_s / peer_s, at_most=2)
    report.check("time over the tenth's", long_s / short_s, at_most=11)
    report.check("memory over the tenth's", long_mb / short_mb, at_most=1.1)
    report.finish()


if __name__ == "__main__":
    main()
