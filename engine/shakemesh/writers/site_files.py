"""A site model as a store, a table or a picture."""

from pathlib import Path

from shakemesh.core.errors import InputError
from shakemesh.site.model import SiteData
from shakemesh.site.store import FORMAT, ratio_table, to_dataset
from shakemesh.writers.atomic import replacing
from shakemesh.writers.csv_table import write_frame
from shakemesh.writers.zarr_store import write_dataset


def write_site_model(model: SiteData, path: Path) -> None:
    ending = path.suffix.lower()
    if ending == ".csv":
        write_frame(ratio_table(model), path)
    elif ending == ".png":
        from shakemesh.writers.drawing.figures import write_figure
        from shakemesh.writers.drawing.regression_figure import regression_figure

        write_figure(regression_figure(model), path)
    elif ending in (".zarr", ""):
        with replacing(path, FORMAT) as draft:
            write_dataset(to_dataset(model), draft)
    else:
        raise InputError(f"cannot tell the format of {path}: end it in .zarr, .csv or .png")
