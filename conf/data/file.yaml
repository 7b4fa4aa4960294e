path: null          # CSV, TSV, Excel, Parquet (a file or a partitioned folder) or NetCDF
dataset: null       # a bundled set, used if path is null
simulate: null      # or data from a model: {model, params, steps, seed}, and its sites or series
separate: false     # true fits a model to each column

# The options of km.read_table. null lets the reader decide.
time: null          # the time column
columns: null       # the series to model, as in [north,south]
covariates: null    # columns that are no series, besides those that the model names
group: null         # a column that tells many series apart; each gets its own fit
layout: null        # wide, long, rows or spatial
transform: null     # log, log1p, zscore, or a list of them
missing: null       # codes that mean missing, as in [-99,n/a]
flags: null         # marks after numbers to drop, beyond the usual ones, as in [V,B]
series: null        # in a long table, the column of series names
value: null         # in a long table, the column of values
coordinates: null   # in a spatial table, the coordinate columns
step: null          # the time between steps; a model in continuous time needs none
duplicates: null    # error, mean, sum, first or last
allow_gaps: null    # true accepts very long gaps in time
dayfirst: null      # whether 01/02/2020 is in February
date_format: null   # a strftime pattern
decimal: null       # point or comma
separator: null     # the character between cells
encoding: null      # as in cp1252
header: null        # the row of column names
sheet: null         # an Excel sheet's name or number
max_unpacked: null  # the most GB that the file may unpack to
