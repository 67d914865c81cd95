"""Write logger files and SUESI logs from their published layouts, without gpucsem."""

import struct
from datetime import datetime, timedelta

import numpy as np

WAKE = datetime(2026, 1, 1)
FIRST_BLOCK = 12


def logger_bytes(counts, rate=62.5, bits=24, firmware="V1.2", start=WAKE, late=None):
    """`counts` is (channel, sample). `late(round)` gives the seconds by which a tag is off."""
    per_block = {24: 166, 16: 249}[bits]
    channels, rounds = len(counts), counts.shape[1] // per_block
    header = bytearray(512 * FIRST_BLOCK)
    struct.pack_into(">I", header, 1024, FIRST_BLOCK + rounds * channels)
    struct.pack_into(">I", header, 1024 + 60, FIRST_BLOCK)
    struct.pack_into("10s", header, 1024 + 66, firmware.encode())
    for at, value in ((156, int(rate)), (160, channels), (168, 2 * (bits == 24))):
        struct.pack_into(">H", header, 1024 + at, value)
    words = np.asarray(counts[:, : rounds * per_block], ">i4").reshape(channels, rounds, -1, 1)
    samples = words.view(np.uint8)[..., 4 - bits // 8 :]
    blocks = [bytes(header)]
    for n in range(rounds):
        t = start + timedelta(seconds=n * per_block / rate + (late(n) if late else 0))
        clock = (t.microsecond // 1000, t.second, t.minute, t.hour, t.day, t.month, t.year % 100)
        for c in range(channels):
            head = struct.pack(">H6BBBH2x", *clock, 0x49, c, per_block)
            blocks.append(head + samples[c, n].tobytes())
    return b"".join(blocks)


def suesi_groups(counters, current=1000.0):
    return "".join(
        f"S= {n}\r\nO= {current:.1f} 12.0 3.1\r\nA= ????\r\nC= 1.0 -2.0 70.0 3.5\r\n"
        for n in counters
    )


# Waveform D with a period of 4 s, in runs of 1/400 s.
D_TIMING = "-- TRANSMITTER TIMING: H:80 L:160 H:320 L:160 H:80 L:80 H:160 L:320 H:160 L:80 E\r\n"
