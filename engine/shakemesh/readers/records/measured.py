"""Measuring assembled records into observations."""

from shakemesh.core.observations import Observations, SetAside
from shakemesh.readers.detect import Intake
from shakemesh.readers.events import latest_hypocentres
from shakemesh.readers.rows import RowBuilder
from shakemesh.waveforms.measures import Measurer


def measure_records(intake: Intake, measurer: Measurer) -> Observations:
    rows = RowBuilder(measurer.rule)
    hypocentres = []
    for result in intake.records(lambda record: (record.label, record.remark, measurer(record))):
        if isinstance(result, SetAside):
            rows.set_aside.append(result)
            continue
        label, remark, values = result
        named = dict(zip(measurer.columns, values.tolist(), strict=True))
        position = label.lon, label.lat
        rows.add(
            label.station, label.origin, named, label.event, position, label.start, remark=remark
        )
        if label.hypocentre:
            hypocentres.append((label.event, label.hypocentre))
    rows.hypocentres = latest_hypocentres(hypocentres)
    return rows.build()
