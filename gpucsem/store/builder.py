"""Build a survey store from arrays, a block at a time."""

import logging
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import ValidationError

from gpucsem.config import explain
from gpucsem.data.findings import to_attribute
from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.geodesy import crs_name, projected_crs
from gpucsem.location import Location, PathOrUrl
from gpucsem.screening import Screening
from gpucsem.screening.accounts import Account
from gpucsem.screening.fixes import OPTIONAL
from gpucsem.screening.layout import screen_places
from gpucsem.store import survey
from gpucsem.store.nodes import check_id
from gpucsem.store.output import open_output
from gpucsem.timescale import from_datetime64
from gpucsem.waveform import Waveform, named_waveform

log = logging.getLogger(__name__)

Blocks = np.ndarray | Iterable[np.ndarray]
"""A whole series, or its consecutive parts."""


class SurveyBuilder:
    """Adds receivers and tows to a store. docs/stores.md explains every attribute."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.added: dict[str, list[str]] = {"receiver": [], "tow": []}

    def add_receiver(
        self,
        name: str,
        samples: Mapping[str, Blocks] | Iterable[Mapping[str, np.ndarray]],
        channels: Mapping[str, float | Mapping[str, Any]],
        **attributes: Any,
    ) -> None:
        """Store a receiver.

        Parameters
        ----------
        name
            Its id.
        samples
            Each channel's blocks, or blocks that each map channels to arrays.
        channels
            Each channel's scale in V/m or A/m per count, or all of its attributes.
        **attributes
            `easting`, `northing`, `depth`, `sample_rate`, `start_time` and the optional ones of
            the survey store.

        Raises
        ------
        gpucsem.errors.InputError
            If the id is taken, or an attribute is missing or impossible. Nothing of this receiver
            is then kept. `gpucsem.build_survey` has an example.
        """
        described = {c: v if isinstance(v, Mapping) else {"scale": v} for c, v in channels.items()}
        if not described or any(entry.get("scale") == 0 for entry in described.values()):
            raise InputError(f"Receiver {name} needs channels, each with a scale that is not 0.")
        with self._adding("receiver", name):
            writers = survey.create_receiver(self.root, name, attributes, described)
            for block in [samples] if isinstance(samples, Mapping) else samples:
                unscaled = sorted(block.keys() - writers.keys())
                if unscaled:
                    raise InputError(f"Receiver {name}: give {unscaled[0]} a scale in channels.")
                for channel, values in block.items():
                    for part in _parts(values):
                        writers[channel].append(part)
            for writer in writers.values():
                writer.close()

    def add_tow(
        self,
        name: str,
        navigation: Mapping[str, Any],
        *,
        dipole_length: float,
        period: float,
        start_time: datetime | str,
        current: Blocks | None = None,
        sample_rate: float | None = None,
        waveform: str | Waveform | None = None,
    ) -> None:
        """Store a tow with a recorded `current` in A and its `sample_rate`, or a `waveform`.

        Parameters
        ----------
        name
            Its id.
        navigation
            Arrays `time` (Unix seconds or datetime64), `easting`, `northing`, `depth` and
            `heading`, and optionally `dip` in degrees, front end down, and `altitude` above the
            seabed in m. A waveform also needs
            `amplitude`, the peak current in A: one number, one for each fix, or one for each of
            the times `amplitude_time`.
        dipole_length
            In m.
        period
            In s.
        start_time
            Of the current's first sample, or of any period of the waveform.
        current
            In A: one array, or its consecutive blocks.
        sample_rate
            Of the current, in Hz.
        waveform
            "square", "D", "cox", or a `gpucsem.waveform.Waveform`.

        Raises
        ------
        gpucsem.errors.InputError
            If the id is taken, or the arrays do not fit together. Nothing of this tow is then kept.
            `gpucsem.build_survey` has an example.
        """
        if (current is None) == (waveform is None):
            raise InputError(f"Tow {name} needs either a current or a waveform.")
        attributes: dict[str, Any] = {"dipole_length": dipole_length, "period": period}
        groups = [list(survey.NAVIGATION)]
        groups[0] += [key for key in ("dip", "altitude") if key in navigation]
        if waveform is not None:
            if isinstance(waveform, str):
                named_waveform(waveform)
            attributes |= {"waveform": waveform, "waveform_start": start_time}
            own_times = "amplitude_time" in navigation
            groups.append(["amplitude_time" if own_times else "time", "amplitude"])
        columns = {k: v for keys in groups for k, v in _columns(navigation, keys, name).items()}
        Account("navigation's arrays", columns).tell(f"Tow {name}", navigation)
        clock = {"sample_rate": sample_rate, "start_time": start_time}
        with self._adding("tow", name):
            recorded = None if current is None else (_parts(current), clock)
            survey.write_tow(self.root, name, attributes, columns, recorded)

    @contextmanager
    def _adding(self, kind: str, name: str) -> Iterator[None]:
        require_distinct(kind, [*self.added[kind], name])
        try:
            yield
        except Exception:  # a caller that carries on must not be left with half a recording
            (self.root / f"{kind}s" / name).remove()
            raise
        self.added[kind].append(name)


def require_distinct(kind: str, names: Iterable[str]) -> None:
    """Refuse ids that are the same but for their case, which some file systems ignore."""
    seen = set()
    for name in names:
        if check_id(name, kind).casefold() in seen:
            raise InputError(f"The {kind} id {name} is used twice. Rename one.")
        seen.add(name.casefold())


def _parts(values: Any) -> Iterable[np.ndarray]:
    numbers = isinstance(values, list | tuple) and values and np.isscalar(values[0])
    if numbers or not hasattr(values, "shape"):
        return [values] if numbers else values
    if len(values.shape) != 1:
        return [values]
    # In slices, so that an array on disk is never loaded whole.
    return (values[at : at + survey.CHUNK] for at in range(0, values.shape[0], survey.CHUNK))


def _columns(navigation: Mapping[str, Any], keys: list[str], tow: str) -> dict[str, np.ndarray]:
    """Return arrays over the times that the first key names. One number stands for all."""
    try:
        time = np.asarray(navigation[keys[0]])
        time = from_datetime64(time) if time.dtype.kind == "M" else time.astype(float)
        values = [np.broadcast_to(np.asarray(navigation[k], float), time.shape) for k in keys[1:]]
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"Tow {tow}: navigation needs {', '.join(keys)}, as numbers of one length."
        ) from None
    needed = [column for key, column in zip(keys[1:], values, strict=True) if key not in OPTIONAL]
    known = time[np.isfinite(time + sum(needed))]
    if time.ndim != 1 or known.size < 2:
        raise InputError(f"Tow {tow}: navigation needs two or more fixes.")
    if keys[0] == "amplitude_time" and (np.diff(known) < 0).any():
        raise InputError(f"Tow {tow}: the amplitudes must be in order of time.")
    return dict(zip(keys, [time, *values], strict=True))


def root_attributes(
    name: str,
    crs: str | int | None,
    water_conductivity: float,
    skip: Sequence[str] = (),
    water_profile: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return a survey's root attributes, checked. `skip` has the checks that are overruled."""
    if crs:
        projected_crs(crs)
    values: dict[str, Any] = {
        "name": name,
        "crs": crs_name(crs),
        "water_conductivity": water_conductivity,
    }
    values["screening_skip"] = list(skip) or None
    if water_profile is not None:
        values["water_profile"] = {k: np.ravel(v).tolist() for k, v in water_profile.items()}
    try:
        return survey.SurveyAttributes.model_validate(values).model_dump(exclude_none=True)
    except ValidationError as error:
        raise InputError(explain(error, survey.SurveyAttributes, "argument")) from None


@contextmanager
def building(
    url: PathOrUrl, attributes: dict[str, Any], overwrite: bool
) -> Iterator[SurveyBuilder]:
    """Do the work of `gpucsem.build_survey`."""
    with open_output(url) as output:
        # Arrays have no fingerprint, so what an earlier attempt left is never reused.
        output.start("survey", uuid.uuid4().hex, overwrite or not output.earlier)
        heard = Screening()
        with heard.listening():
            yield SurveyBuilder(output.build)
        findings = heard.findings + _screened(survey.Survey(output.build, attributes)).findings
        output.commit("survey", attributes | {"findings": to_attribute(findings)})


def _screened(built: survey.Survey) -> Screening:
    """Check navigation and places. What `process` will refuse is only warned of here.

    Arrays cannot be read again as files can, so that a refusal now would lose them.
    """
    screening = Screening(built.attributes.screening_skip or ())
    tracks = {}
    for name in built.tow_ids:
        with screening.attempt():
            tracks[name] = built.tow(name, screening).sifted
    receivers = {name: built.receiver(name).attributes for name in built.receiver_ids}
    places = {name: Place(r.easting, r.northing, r.depth) for name, r in receivers.items()}
    screen_places(built.attributes.crs, places, {k: v for k, v in tracks.items() if v}, screening)
    for finding in screening.refusals:
        log.warning("%s Until then, process refuses this survey.", finding)
    return screening
