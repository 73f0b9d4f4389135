"""``ttlearn run`` and ``ttlearn predict``. The report and the benchmark have packages."""
