# Fits surveillance::twinstim to the control events after treatment, and prints its times and
# estimates as JSON. Usage: Rscript twinstim.R events.csv
suppressMessages({library(surveillance); library(sp)})
table <- read.csv(commandArgs(TRUE)[1])
table <- table[table$t > 10 & table$process == "control", ]
table <- table[!duplicated(table$t), ]
grid <- read.csv(commandArgs(TRUE)[2])
ids <- as.character(seq_len(nrow(grid)))
square <- function(x0, y0, x1, y1, id)
    Polygons(list(Polygon(cbind(c(x0, x0, x1, x1, x0), c(y0, y1, y1, y0, y0)))), id)

prepare <- system.time({
    tiles <- SpatialPolygons(Map(square, grid$x0, grid$y0, grid$x1, grid$y1, ids))
    places <- SpatialPoints(cbind(table$x, table$y))
    events <- SpatialPointsDataFrame(places, data.frame(
        time = table$t, tile = factor(ids[over(places, tiles)], ids), type = factor("event"),
        eps.t = 1.5, eps.s = 35))
    # The background lies in the untreated cells alone.
    stgrid <- data.frame(start = 10, stop = 110, tile = factor(ids, ids), area = 100,
                         active = ifelse(grid$treated == 1, 1e-12, 1))
    data <- as.epidataCS(events, stgrid, SpatialPolygons(list(square(0, 0, 100, 100, "window"))),
                         verbose = FALSE)
})[["elapsed"]]

fitting <- system.time(fit <- twinstim(
    endemic = ~ 1 + offset(log(active)), epidemic = ~1, siaf = siaf.gaussian(),
    tiaf = tiaf.exponential(), data = data, start = c("e.siaf.1" = log(5), "e.tiaf.1" = 5),
    optim.args = list(control = list(trace = 0)), model = FALSE, cumCIF = FALSE, verbose = FALSE
))[["elapsed"]]

theta <- coef(fit)
sigma <- exp(theta[["e.siaf.1"]])
beta <- theta[["e.tiaf.1"]]
cat(sprintf(
    '{"events": %d, "prepare": %.2f, "fit": %.2f, "alpha": %.5f, "beta": %.3f, "K": %.4f}\n',
    nrow(table), prepare, fitting, 1 / (2 * sigma^2), beta,
    exp(theta[["e.(Intercept)"]]) * 2 * pi * sigma^2 / beta))
