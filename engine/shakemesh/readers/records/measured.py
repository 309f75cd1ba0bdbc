"""Measuring assembled records into observations."""

from shakemesh.core.errors import some_of, warn
from shakemesh.core.observations import Observations, SetAside
from shakemesh.readers.intake import Intake
from shakemesh.readers.rows import RowBuilder
from shakemesh.waveforms.measuring import Measurer


def measure_records(intake: Intake, measurer: Measurer) -> Observations:
    rows, remarks = RowBuilder(measurer.rule), []
    for result in intake.records(lambda record: (record.label, record.remark, measurer(record))):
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
