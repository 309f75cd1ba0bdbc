"""Measuring assembled records into observations."""

from collections.abc import Iterable

from shakemesh.core.arrays import Floats
from shakemesh.core.errors import some_of, warn
from shakemesh.core.observations import Observations, SetAside
from shakemesh.core.threads import in_parallel
from shakemesh.readers.rows import RowBuilder
from shakemesh.waveforms.measuring import Measurer
from shakemesh.waveforms.record import Accelerogram, Label


def measure_records(records: Iterable[Accelerogram | SetAside], measurer: Measurer) -> Observations:
    def measure(record: Accelerogram | SetAside) -> tuple[Label, str, Floats] | SetAside:
        return (
            record
            if isinstance(record, SetAside)
            else (record.label, record.remark, measurer(record))
        )

    rows, remarks = RowBuilder(measurer.rule), []
    for result in in_parallel(measure, records):
        if isinstance(result, SetAside):
            rows.set_aside.append(result)
            continue
        label, remark, values = result
        named = dict(zip(measurer.columns, values.tolist(), strict=True))
        rows.add(
            label.station, label.origin, named, label.event, (label.lon, label.lat), label.start
        )
        rows.hypocentres |= {label.event: label.hypocentre} if label.hypocentre else {}
        remarks += [f"{label.origin}, station {label.station}: {remark}"] * bool(remark)
    if remarks:
        warn("measured, but note:\n  " + some_of(remarks, 20, "\n  "))
    return rows.build()
