# Writes reference.json. Run it in this folder; the tests themselves need no R.
suppressMessages(library(lavaan))
whole <- read.csv("../data_files/holzinger_swineford.csv")
row <- seq_len(nrow(whole)) - 1
whole$w <- 0.5 + whole$id %% 4 / 2
whole$uneven <- whole$w * ifelse(whole$school == "Pasteur", 3, 1)
whole$class <- paste(whole$school, row %/% 6)
gaps <- whole
for (k in 1:9) gaps[(row * (k + 2)) %% 47 < 2 + k %% 4 * 3 & row %% 9 != k - 1, paste0("x", k)] <- NA
three <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
apart <- paste0(three, "\nvisual ~~ 0*speed\ntextual ~~ 0*speed")
mimic <- "textual =~ x4 + x5 + x6\ntextual ~ ageyr + sex\nx1 ~ textual"
paths <- "x4 ~ x1 + x7\nx5 ~ x4"
equal <- c("loadings", "intercepts")
case <- function(model, has_gaps = FALSE, estimator = "MLR", ...) {
  fit <- sem(model, if (has_gaps) gaps else whole, estimator = estimator, meanstructure = TRUE,
             missing = if (has_gaps) "ml" else "listwise", ...)
  wanted <- c(loglik = "logl", chi2 = "chisq", df = "df", cfi = "cfi", rmsea = "rmsea",
              srmr = "srmr", chi2_scaled = "chisq.scaled", p_value_scaled = "pvalue.scaled",
              cfi_robust = "cfi.robust", tli_robust = "tli.robust", rmsea_robust = "rmsea.robust",
              rmsea_robust_low = "rmsea.ci.lower.robust", rmsea_robust_high = "rmsea.ci.upper.robust")
  table <- parameterEstimates(fit, standardized = TRUE)
  free <- parTable(fit)$free[seq_len(nrow(table))] > 0 & table$op != "~1"
  if (!is.null(table$group)) free <- free & table$group == 1
  table <- table[free & (table$op != "~~" | table$lhs == table$rhs), ]
  figures <- Map(c, table$est, table$se, table$std.all)
  fits[[length(fits) + 1]] <<- fit
  list(model = model, gaps = has_gaps, estimator = estimator, options = list(...),
       measures = setNames(as.list(unclass(fitMeasures(fit))[wanted]), names(wanted)),
       estimate_se_std = setNames(figures, paste0(table$lhs, table$op, table$rhs)))
}
fits <- list()
cases <- list(
  "robust" = case(three), "robust, apart" = case(apart),
  "mlm" = case(three, estimator = "MLM"), "mlm, apart" = case(apart, estimator = "MLM"),
  "weights" = case(three, sampling.weights = "w"), "clusters" = case(three, cluster = "class"),
  "groups" = case(three, group = "school", group.equal = equal),
  "gaps" = case(three, TRUE),
  "gaps, groups" = case(three, TRUE, group = "school", group.equal = equal),
  "gaps, weights" = case(three, TRUE, sampling.weights = "w"),
  "gaps, clusters" = case(three, TRUE, cluster = "class"),
  "gaps, predictors" = case(mimic, TRUE),
  "gaps, normal predictors" = case(paths, TRUE, fixed.x = FALSE),
  "clusters, groups" = case(three, cluster = "class", group = "school", group.equal = equal),
  "weights, groups" = case(three, sampling.weights = "uneven", group = "school", group.equal = equal),
  "weights, predictors" = case(mimic, sampling.weights = "w"),
  "weights, clusters" = case(mimic, sampling.weights = "w", cluster = "class"),
  "mlm, groups" = case(three, estimator = "MLM", group = "school", group.equal = equal),
  "mlm, predictors" = case(mimic, estimator = "MLM"),
  "mlm, normal predictors" = case(paths, estimator = "MLM", fixed.x = FALSE)
)
differences <- list(robust = lavTestLRT(fits[[1]], fits[[2]])[2, "Chisq diff"],
                    mlm = lavTestLRT(fits[[3]], fits[[4]])[2, "Chisq diff"])
json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(7), na = "null")
writeLines(c(
  sprintf('{"source": "lavaan %s, by reference.R",', packageVersion("lavaan")),
  sprintf('"differences": %s, "cases": {', json(differences)),
  paste(sprintf('"%s": %s', names(cases), sapply(cases, json)), collapse = ",\n"), "}}"
), "reference.json")
