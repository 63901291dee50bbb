# Writes the invented events and cells that tests/files/test_several.py reads.
library(sf)
events <- data.frame(
  when = as.POSIXct(c("2015-03-18 14:30:05", "2015-04-02 01:05:00"), tz = "America/Chicago"),
  reported = as.Date(c("2015-03-20", NA)),
  lon = c(-97.5, -96.25),
  lat = c(36.125, 35),
  place = factor(c("Pe\u00f1a", "Jones")),
  code = c("007", NA),
  victims = c(2L, NA),
  solved = c(TRUE, FALSE)
)
saveRDS(events, "events.rds")
points <- st_as_sf(events, coords = c("lon", "lat"), crs = 4326)
cells <- st_sf(
  name = c("a", "b"),
  geometry = st_as_sfc(
    c(
      "MULTIPOLYGON (((0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 2 1, 2 2, 1 2, 1 1)))",
      "POLYGON ((4 0, 8 0, 8 4, 4 4, 4 0))"
    ),
    crs = 5070
  )
)
helper <- function(x) stop("Reading a file must run no code.")
save(points, cells, helper, file = "study.RData", compress = "xz")
