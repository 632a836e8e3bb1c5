"""Reports: the results on a net as a web page, a workbook or a pandapower file."""
