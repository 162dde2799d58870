"""Reading a text file or a workbook into a header over a rectangle of cells."""
