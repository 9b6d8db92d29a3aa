"""The file reader.

A file passes through these stages, each in the module of its name:

    source     unpacks it and names its format
    cells      cuts text or a worksheet into rows of cells
    extent     finds which rows are the table; `header` names its columns
    layout     holds the columns; `bulk` lets pandas fill them from a large file,
               and `declared` fills them from a .tsf file
    melting    turns times in the header into a column
    timing     takes the time axis out of the columns, helped by the `time_` modules
    ids        finds what tells one series from another
    frame      reads the numbers and arranges them by time and series

In a long table, `repetition` and `places` spare the last three stages from hashing every cell.
"""
