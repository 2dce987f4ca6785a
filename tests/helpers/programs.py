"""Reading a program."""

from modcool_artiq.sinara.rows import ROW, Row


def rows_of(program):
    return [Row(*program.words[n : n + ROW]) for n in range(0, len(program.words), ROW)]
