"""EMGS netCDF files of demodulated responses: one receiver on one tow each.

Their responses are per unit moment and already in gpucsem's conventions.
"""

import io
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from gpucsem.conventions import COMPLEX_NAN, COMPONENTS
from gpucsem.errors import InputError
from gpucsem.formats.gather import Gather
from gpucsem.location import Location

MAX_BYTES = 2**29
_FILL = 9e36


def read_emgs(file: Location) -> Gather:
    data = file.read_file(MAX_BYTES)
    if data[:3] != b"CDF":
        raise InputError(f"{file} is not a classic netCDF file, which EMGS files are.")
    try:
        with netcdf_file(io.BytesIO(data), mmap=False) as netcdf:
            return _gather(netcdf, file)
    except InputError:
        raise
    except (AttributeError, KeyError) as error:
        name = str(error).rpartition(" ")[2]
        raise InputError(f"{file} lacks {name}, so it is no complete EMGS file.") from None
    except (ValueError, TypeError, IndexError, OverflowError, MemoryError) as error:
        raise InputError(f"{file} is cut short or damaged ({error}). Get it again.") from None


def _text(value: bytes) -> str:
    return value.decode(errors="replace").strip()


def _gather(netcdf: Any, file: Location) -> Gather:
    if (kind := _text(netcdf.format_type)) != "complex_demod":
        raise InputError(f"{file} has format_type {kind}; only complex_demod can be read.")
    frequency = np.atleast_1d(netcdf.freqs).astype(float)

    def values(name: str) -> np.ndarray:
        variable = netcdf.variables[name]
        array = variable.data.astype(float)
        undefined = getattr(variable, f"{name}_undefined", np.nan)
        return np.where((array == undefined) | (np.abs(array) > _FILL), np.nan, array)

    def rows(name: str) -> np.ndarray:
        """Return (real or imaginary, source, frequency, column)."""
        array = values(name)
        return array.reshape(int(netcdf.nf), -1, 2, array.shape[1]).transpose(2, 1, 0, 3)

    components = _text(netcdf.variables["emf"].emf_fieldtype).split()
    real, imaginary = rows("emf")
    if set(components) - set(COMPONENTS) or real.shape[1:] != (len(frequency), len(components)):
        raise InputError(f"{file}: emf does not match freqs and emf_fieldtype {components}.")
    field = real + 1j * imaginary
    sigma = rows("emf_noise")[0] / np.sqrt(2)  # the file gives the RMS of the complex noise
    missing = ~np.isfinite(field) | (field == 0)
    if "emf_mask" in netcdf.variables:
        missing |= (rows("emf_mask") == 0).all(axis=0)
    field[missing], sigma[missing | ~(sigma > 0)] = COMPLEX_NAN, np.nan
    conductivity = values("sigma_c")
    if not (conductivity > 0).any():
        raise InputError(f"{file} has no water conductivity in sigma_c.")
    jsrc, windows = rows("jsrc")[..., 0], rows("time")[0, :, 0]
    return Gather(
        receiver=_text(netcdf.recid),
        tow=_text(netcdf.lineid),
        survey=_text(getattr(netcdf, "surveyid", b"")),
        position=(float(netcdf.x_r), float(netcdf.y_r), float(netcdf.z_r)),
        heading=float(netcdf.phi) % 360 if abs(netcdf.phi) <= 720 else np.nan,
        dipole_length=float(netcdf.dlength),
        water_conductivity=float(np.median(conductivity[conductivity > 0])),
        frequency=frequency,
        components=components,
        field=field,
        sigma=sigma,
        current=np.hypot(*jsrc),
        time=windows.mean(axis=1),
        source=rows("srcpos")[0, :, 0][:, [0, 1, 2, 4]],
        extras={
            "current_phase": (["source", "frequency"], np.degrees(np.arctan2(jsrc[1], jsrc[0]))),
            "window_seconds": (["source"], windows[:, -1] - windows[:, 0]),
        },
    )
