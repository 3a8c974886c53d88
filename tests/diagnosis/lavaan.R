# Writes lavaan.json. Run it in this folder: Rscript lavaan.R
suppressMessages({library(lavaan); library(semTools); library(jsonlite)})

holzinger <- read.csv("../data_files/holzinger_swineford.csv")
gaps <- holzinger
for (k in 1:9) gaps[(seq_len(nrow(gaps)) * (k + 1) + k) %% 11 < 2, paste0("x", k)] <- NA
data <- list(holzinger = holzinger, gaps = gaps, democracy = PoliticalDemocracy)

three <- "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
bollen <- "ind60 =~ x1 + x2 + x3\ndem60 =~ y1 + a*y2 + y3 + y4\ndem65 =~ y5 + a*y6 + y7 + y8
dem60 ~ b1*ind60\ndem65 ~ ind60 + b3*dem60\ny1 ~~ y5\ny2 ~~ y4\nindirect := b1*b3"
both <- c("loadings", "intercepts")
cases <- list(
  plain = list(model = three, data = "holzinger"),
  gaps = list(model = paste0(three, "visual =~ x9\nx2 ~~ x3"), data = "gaps"),
  groups = list(model = three, data = "gaps", group = "school", equal = both),
  bollen = list(model = bollen, data = "democracy"),
  predictors = list(
    model = paste0(three, "textual ~ ageyr + agemo\nspeed ~ visual + sex"), data = "holzinger"
  ),
  robust = list(model = three, data = "holzinger", robust = TRUE)
)

named <- function(table, columns) {
  group <- if (is.null(table$group)) 1 else table$group
  name <- ifelse(table$op == ":=", table$lhs, paste0(table$lhs, table$op, table$rhs))
  name <- paste0(name, ifelse(group > 1, paste0(".g", group), ""))
  setNames(asplit(unname(as.matrix(table[columns])), 1), name)
}
by_group <- function(x) if (is.data.frame(x)) as.list(x[-1]) else as.list(unclass(x))

figures <- function(case) {
  fit <- sem(
    case$model, data[[case$data]], group = case$group,
    group.equal = if (is.null(case$equal)) "" else case$equal,
    meanstructure = TRUE, missing = if (case$data == "gaps") "ml" else "listwise",
    information = "observed", estimator = if (is.null(case$robust)) "ML" else "MLR"
  )
  case$standardised <- named(standardizedSolution(fit), c("est.std", "se", "ci.lower", "ci.upper"))
  if (!is.null(case$robust)) return(case)
  case$indices <- named(modindices(fit), c("mi", "epc", "sepc.all"))
  left <- residuals(fit, type = "cor")
  left <- if (is.null(case$group)) list(left) else unname(left)
  case$variables <- rownames(left[[1]]$cov)
  case$residuals <- lapply(left, function(own) own$cov[lower.tri(own$cov)])
  case$reliability <- lapply(list(
    omega = compRelSEM(fit, obs.var = FALSE), omega_observed = compRelSEM(fit),
    ave = AVE(fit, obs.var = FALSE), ave_observed = AVE(fit)
  ), by_group)
  if (!is.null(case$equal)) {
    # Each equality by itself: the index, and the change in the second group.
    table <- parTable(fit)
    rows <- match(table$rhs[table$op == "=="], table$plabel)
    released <- table[rows, ]
    for (k in seq_along(rows)) {
      test <- lavTestScore(fit, release = k, epc = TRUE, information = "expected")
      released$mi[k] <- test$test$X2
      released$epc[k] <- test$epc$epc[match(released$plabel[k], test$epc$plabel)]
    }
    case$released <- named(released, c("mi", "epc"))
  }
  case
}

source <- paste("lavaan", packageVersion("lavaan"), "and semTools", packageVersion("semTools"))
lines <- sapply(lapply(cases, figures), toJSON, auto_unbox = TRUE, digits = I(6), na = "null")
lines <- paste0('"', names(cases), '": ', lines, collapse = ",\n")
writeLines(paste0('{"source": "', source, '", "cases": {\n', lines, "\n}}"), "lavaan.json")
