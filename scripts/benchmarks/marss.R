# Time MARSS's default call on each case of a JSON file. Usage: Rscript marss.R cases.json times.json
files <- commandArgs(trailingOnly = TRUE)
cases <- jsonlite::read_json(files[1])

numbers <- function(rows) do.call(rbind, lapply(rows, function(row) sapply(row, function(v) if (is.null(v)) NA else v)))

cells <- function(rows) {
  flat <- unlist(rows, recursive = FALSE)
  matrix(if (any(sapply(flat, is.character))) flat else unlist(flat), length(rows), byrow = TRUE)
}

letter <- function(given, n) {
  if (identical(given, "onestate")) return(matrix(1, n, 1))
  if (!is.list(given)) return(given)
  if (!is.null(given$groups)) return(factor(unlist(given$groups), unique(unlist(given$groups))))
  if (!is.list(given[[1]][[1]])) return(cells(given))
  slices <- lapply(given, cells)
  array(do.call(c, slices), c(dim(slices[[1]]), length(slices)))
}

run <- function(case) {
  y <- numbers(case$y)
  call <- list(y, model = lapply(case$model, letter, nrow(y)), form = case$form, silent = TRUE)
  if (!is.null(case[["c"]])) call$model$c <- numbers(case[["c"]])
  if (!is.null(case[["d"]]) && case$form == "dfa") call$covariates <- numbers(case[["d"]])
  if (!is.null(case[["d"]]) && case$form != "dfa") call$model$d <- numbers(case[["d"]])
  if (!is.null(case$default$inits)) call$inits <- case$default$inits
  if (any(grepl("trace = -1", case$default$note))) call$control <- list(trace = -1)
  seconds <- system.time(fit <- do.call(MARSS::MARSS, call))[["elapsed"]]
  if (seconds < 1) seconds <- min(seconds, replicate(2, system.time(do.call(MARSS::MARSS, call))[["elapsed"]]))
  list(seconds = seconds, loglik = fit$logLik)
}

suppressPackageStartupMessages(library(MARSS))
usable <- Filter(function(case) !is.null(case$default$loglik), cases)
jsonlite::write_json(lapply(usable, run), files[2], auto_unbox = TRUE, digits = NA)
