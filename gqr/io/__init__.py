"""Files and frames of every kind, as named columns that load on demand.

Read in this order: source (what a model sees of its data), read (`gqr.read`, and which reader gets a file),
read_options (the arguments that overrule a file), data_file (archives), encodings, frames (data in memory).
Then the readers. text parses what text_layout has found, and excel reads a sheet; both use margins (headers, totals
and notes) and text_columns (what cells mean). The others are parquet, statistics_packages (Stata, SPSS and SAS, and
value labels) and r_files. writing saves a file whole or not at all.
archive is the container of saved fits and first stages, and archive_keys keeps the types of their keys.
"""
