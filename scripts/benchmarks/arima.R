# Time R's arima on a weekly series with gaps. Usage: Rscript arima.R series.json answer.json
files <- commandArgs(trailingOnly = TRUE)
y <- jsonlite::fromJSON(files[1])
seconds <- system.time(fit <- arima(y, c(1, 1, 1), list(order = c(0, 1, 1), period = 52)))[["elapsed"]]
answer <- list(seconds = seconds, estimate = unname(c(coef(fit), fit$sigma2)))
jsonlite::write_json(answer, files[2], auto_unbox = TRUE, digits = NA)
