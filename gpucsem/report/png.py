"""Figures are bytes, so that they can go to any file system or into a page."""

import io

from matplotlib.figure import Figure

from gpucsem.formats.exporting import WRITTEN_BY


def as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90, metadata={"Software": WRITTEN_BY})
    return png.getvalue()
