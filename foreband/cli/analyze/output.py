"""The flags that every study shares, and what they do."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from foreband.cli.flags import flag
from foreband.cli.printing import print_table, wrapped

if TYPE_CHECKING:
    from foreband.analysis import Study


@dataclass
class OutputFlags:
    as_json: Annotated[bool, flag("Print JSON in place of tables.", None, "--json")] = False
    report: Annotated[Path | None, flag("Write a self-contained HTML page.", "FILE")] = None
    out: Annotated[Path | None, flag("Write the full result, as Parquet or CSV.", "FILE")] = None

    def show(self, work: Callable[[], "Study"], *inputs: Path | None) -> None:
        """Check the places to write to, and only then do the work."""
        from foreband.analysis.study import flat
        from foreband.tables.output.files import check_writable, write_frame

        check_writable(self.report, self.out, inputs=inputs)
        if self.report:
            from foreband.report.study import write_report
        study = work()
        if self.out:
            rows = study[next(iter(study.sections))] if study.rows is None else study.rows
            write_frame(flat(rows), self.out)
        if self.report:
            write_report(study, self.report)
        if self.as_json:
            print(json.dumps(study.plain()))
            return
        print(wrapped(study.summary))
        for section in study.sections.values():
            print("\n" + wrapped(f"{section.heading}. {section.caption}"))
            print_table(section.excerpt)
