# Rscript r_peers.R work folder lambda knots
# Reads X.bin (and y.bin), times the peer without its input and output, and writes out.bin:
# the seconds, then what `r_peers.py` needs to check the optimum.
arguments <- commandArgs(trailingOnly = TRUE)
work <- arguments[1]
lambda <- as.numeric(arguments[3])
knots <- as.integer(arguments[4])
read <- function(name) {
  file <- file.path(arguments[2], name)
  readBin(file, "double", file.size(file) / 8)
}
y <- read("y.bin")
X <- matrix(read("X.bin"), nrow = length(y), byrow = TRUE)

timed <- function(call) {
  seconds <- c()
  while (length(seconds) < 3 && sum(seconds) < 5) {
    seconds <- c(seconds, system.time(capture.output(result <- call()))[["elapsed"]])
  }
  list(seconds = median(seconds), result = result)
}

if (work == "dantzig") {
  loadNamespace("fastclime")
  run <- timed(function() fastclime::dantzig(X, y, lambda, knots))
  last <- max(which(run$result$lambdalist >= lambda))
  found <- c(run$result$lambdalist[last], sum(abs(run$result$BETA0[, last])))
} else if (work == "clime") {
  loadNamespace("fastclime")
  run <- timed(function() fastclime::fastclime(X, lambda, knots))
  last <- apply(run$result$lambdamtx >= lambda, 2, function(above) max(which(above)))
  columns <- seq_along(last)
  norms <- sapply(columns, function(j) sum(abs(run$result$icovlist[[last[j]]][, j])))
  found <- c(run$result$lambdamtx[cbind(last, columns)], norms)
} else if (work == "bootstrap") {
  # The quickest of its resampling methods that solve each replicate exactly.
  loadNamespace("quantreg")
  set.seed(0)
  design <- cbind(1, X)
  fit <- quantreg::rq.fit(design, y, 0.5, method = "fn")
  runs <- lapply(c("xy", "wxy", "pxy"), function(method) {
    timed(function() suppressWarnings(quantreg::boot.rq(
      design, y, 0.5, R = knots, bsmethod = method, coef = fit$coefficients
    )))
  })
  run <- runs[[which.min(sapply(runs, function(run) run$seconds))]]
  found <- apply(run$result$B, 2, sd)[-1]
} else if (work == "constrained") {
  # The median, with coefficients that rise from each column to the next and sum to at most lambda.
  loadNamespace("quantreg")
  design <- cbind(1, X)
  rows <- cbind(0, rbind(diff(diag(ncol(X))), -1))
  run <- timed(function() quantreg::rq.fit.fnc(design, y, rows, c(numeric(ncol(X) - 1), -lambda)))
  found <- mean(abs(y - design %*% run$result$coefficients)) / 2
} else if (work %in% c("dense", "sparse")) {
  # With an intercept and no penalty, at the median or at 99 levels. The result has the mean losses.
  loadNamespace("quantreg")
  set.seed(0)
  design <- cbind(1, X)
  levels <- seq_len(knots) / (knots + 1)
  calls <- if (work == "sparse") {
    entries <- SparseM::as.matrix.csr(design)
    list(function() quantreg::rq.fit.sfn(entries, y, 0.5))
  } else if (knots > 1) {
    list(function() quantreg::rq.fit.pfnb(design, y, levels))
  } else if (nrow(X) > 100 * ncol(X)) {
    list(function() quantreg::rq.fit.fnb(design, y), function() quantreg::rq.fit.pfn(design, y))
  } else {
    list(function() quantreg::rq.fit.fnb(design, y))
  }
  runs <- lapply(calls, function(call) timed(function() suppressWarnings(call())))
  run <- runs[[which.min(sapply(runs, function(run) run$seconds))]]
  residuals <- t(y - design %*% matrix(run$result$coefficients, ncol(design)))
  found <- rowMeans(residuals * (levels - (residuals < 0)))
} else {
  # At the median, the penalty is more rows. That also lets quantreg set most rows aside first.
  loadNamespace("quantreg")
  set.seed(0)
  rows <- rbind(X, diag(2 * lambda, ncol(X)))
  responses <- c(y, numeric(ncol(X)))
  runs <- list(
    timed(function() quantreg::rq.fit.lasso(X, y, 0.5, rep(2 * lambda, ncol(X)))),
    timed(function() suppressWarnings(quantreg::rq.fit.pfn(rows, responses, 0.5)))
  )
  run <- runs[[which.min(sapply(runs, function(run) run$seconds))]]
  found <- run$result$coefficients
}
writeBin(as.double(c(run$seconds, found)), file.path(arguments[2], "out.bin"))
