# Writes values.json: fits of R's own data sets by bs(), lm() and sandwich.
# Run in this folder: Rscript make_values.R
library(splines)
library(sandwich)

case <- function(data, formula, y, constants, slopes, z, df, covariance, options,
                 degree = 3, uniform = FALSE, weights = NULL) {
  even <- seq(min(z), max(z), length.out = df - degree + 1)
  knots <- if (uniform) even[-c(1, length(even))]
  basis <- bs(z, df = df, knots = knots, degree = degree, intercept = TRUE)
  design <- do.call(cbind, c(constants, lapply(slopes, function(x) x * unclass(basis))))
  fit <- lm(y ~ 0 + design, weights = weights)
  variance <- covariance(fit)
  at <- unname(quantile(z, c(0.05, 0.3, 0.5, 0.7, 0.95)))
  read <- function(rows) {
    list(coef = c(rows %*% coef(fit)), std_err = sqrt(diag(rows %*% variance %*% t(rows))))
  }
  unit <- diag(ncol(design))
  columns <- function(j) length(constants) + (j - 1) * df + seq_len(df)
  list(
    data = data, formula = formula, options = options, ssr = deviance(fit), at = at,
    params = setNames(lapply(seq_along(constants), function(j) read(t(unit[j, ]))), names(constants)),
    curves = setNames(
      lapply(seq_along(slopes), function(j) read(predict(basis, at) %*% unit[columns(j), ])),
      names(slopes)
    )
  )
}

hc <- function(type) function(fit) vcovHC(fit, type = type)
quake <- function(covariance, options, weights = NULL) {
  with(quakes, case(
    "quakes", "mag ~ lat + vc(np.log(stations), by=long, df=7)", mag, list(lat = lat),
    list(Intercept = 1, `np.log(stations)` = log(stations)), long, 7, covariance, options,
    weights = weights
  ))
}
chick <- function(covariance, groups) {
  with(ChickWeight, case(
    "ChickWeight", "weight ~ I(1.0 * (Diet == 2)) + vc(I(1.0 * (Diet == 3)), by=Time, df=4)",
    weight, list(`I(1.0 * (Diet == 2))` = 1 * (Diet == 2)),
    list(Intercept = 1, `I(1.0 * (Diet == 3))` = 1 * (Diet == 3)), Time, 4, covariance,
    list(cov_type = "cluster", cov_kwds = list(groups = groups))
  ))
}

cases <- c(
  lapply(c("HC0", "HC1", "HC2", "HC3"), function(type) quake(hc(type), list(cov_type = type))),
  list(
    quake(vcov, list(cov_type = "nonrobust")),
    quake(hc("HC3"), list(cov_type = "HC3", weights = "stations"), quakes$stations),
    quake(
      function(fit) NeweyWest(fit, lag = 4, prewhite = FALSE),
      list(cov_type = "HAC", cov_kwds = list(maxlags = 4))
    ),
    quake(
      function(fit) vcovCL(fit, quakes[c("stations", "depth")], type = "HC1"),
      list(cov_type = "cluster", cov_kwds = list(groups = c("stations", "depth")))
    ),
    chick(function(fit) vcovCL(fit, ChickWeight$Chick, type = "HC1"), "Chick"),
    with(na.omit(airquality[c("Ozone", "Wind", "Temp", "Day")]), case(
      "airquality", "Ozone ~ Day + vc(0 + Wind, by=Temp, df=6, degree=2, knots='uniform')",
      Ozone, list(Intercept = 1, Day = Day), list(Wind = Wind), Temp, 6, hc("HC0"),
      list(cov_type = "HC0"), degree = 2, uniform = TRUE
    ))
  )
)
lines <- sapply(cases, jsonlite::toJSON, digits = NA, auto_unbox = TRUE)
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "values.json")
