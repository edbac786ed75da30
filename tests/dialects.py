"""One table of text cells, saved in the ways that people and spreadsheets save it."""

import csv
import gzip
import io
import re
from dataclasses import dataclass
from datetime import date

import openpyxl

NUMBER, DAY = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?"), re.compile(r"\d{4}-\d\d-\d\d")
CHOICES = {
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"],
    "marks": [",.", ";,", ";.", "\t.", "\t,", "|."],
    "newline": ["\n", "\r\n", "\r"],
    "titles": [0, 1, 3],
    "blanks": [False, True],
    "pad": ["", " "],
    "case": [str, str.upper, str.title],
    "missing": ["", "NA", "n/a", "#N/A", "NaN", "NULL", "-", "."],
    "dates": ["%Y-%m-%d", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y", "%a, %d %b %Y"],
    "container": ["text", "text", "gzip", "excel"],
}


@dataclass
class Dialect:
    encoding: str = "utf-8"
    marks: str = ",."  # between cells, and in numbers
    newline: str = "\n"
    titles: int = 0
    blanks: bool = False
    pad: str = ""
    case: object = str
    missing: str = ""
    dates: str = "%Y-%m-%d"
    container: str = "text"

    def write(self, path, header, rows, ids=()):
        """The columns in `ids` are text, whatever they look like."""
        lines = [["Survey, 2020; final"], ["Exported by hand"], []][: self.titles]
        lines.append([self.pad + self.case(name) + self.pad for name in header])
        for number, row in enumerate(rows):
            lines += [[""] * len(header)] * (self.blanks and number % 50 == 1)
            lines.append(
                [self._cell(*one) for one in zip(row, [n in ids for n in header], strict=True)]
            )
        if self.container == "excel":
            sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
            for line in lines:
                sheet.append(line)
            return book.save(path)
        text = io.StringIO()
        csv.writer(text, delimiter=self.marks[0], lineterminator=self.newline).writerows(lines)
        content = text.getvalue().encode(self.encoding)
        return path.write_bytes(gzip.compress(content) if self.container == "gzip" else content)

    def _cell(self, text, is_id):
        if not is_id:
            if DAY.fullmatch(text):
                day = date.fromisoformat(text)
                return day if self.container == "excel" else day.strftime(self.dates)
            if NUMBER.fullmatch(text):
                if self.container == "excel":
                    return float(text)
                text = text.replace(".", self.marks[1])
        return self.pad + (text or self.missing) + self.pad
