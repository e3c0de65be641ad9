"""From the bytes of a text file or a workbook to named columns of cells."""
