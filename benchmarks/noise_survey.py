"""Write a long survey with zarr-python alone: noise_survey.py PATH RECEIVERS DAYS"""

import sys

import numpy as np
import zarr


def write_survey(path: str, receivers: int, days: float) -> None:
    def wave(rate: float) -> np.ndarray:
        phase = 2 * np.pi * np.arange(4 * rate) / (4 * rate)
        period = sum(np.sin(n * phase) * 1000 / n**0.5 for n in range(1, 14, 2))
        return np.resize(period.astype(np.float32), int(seconds * rate))

    seconds, start = days * 86400, "2026-01-01T00:00:00Z"
    root = zarr.open_group(path, mode="w")
    root.attrs.update(gpucsem_format="survey", format_version=1, water_conductivity=3.3)
    layout = {
        "chunks": (2**20,),
        "compressors": zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
    }
    tow = root.create_group("tows/L1", attributes={"dipole_length": 250, "period": 4})
    tow.create_array(
        "current", data=wave(20), attributes={"sample_rate": 20, "start_time": start}, **layout
    )
    fixes = np.arange(0, seconds + 1, 10.0)
    navigation = {
        "time": 1767225600 + fixes,
        "easting": fixes,
        "northing": 0,
        "depth": 960,
        "heading": 90,
    }
    for name, values in navigation.items():
        tow.create_array(name, data=values + 0 * fixes, chunks=fixes.shape)
    random, signal = np.random.default_rng(0), wave(62.5)
    place = {"easting": 0, "northing": 0, "depth": 1000, "sample_rate": 62.5, "start_time": start}
    for number in range(receivers):
        receiver = root.create_group(f"receivers/R{number}", attributes=place)
        for name in ("Ex", "Ey", "Hx", "Hy"):
            counts = (signal + 300 * random.standard_normal(len(signal), np.float32)).astype(
                np.int32
            )
            receiver.create_array(name, data=counts, attributes={"scale": 1e-9}, **layout)


if __name__ == "__main__":
    write_survey(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
