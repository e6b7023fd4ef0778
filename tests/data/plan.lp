\ The model of plan.mps.
Maximize
 PROFIT: 3 UPPER - 1.5 LOWER + FIXED + LOOSE - MINUS + PLUS + BANDED + 10
Subject To
 LABOUR: UPPER + LOWER + 2 PLUS <= 12
 DEMAND: MINUS >= -3
 BALANCE: FIXED + LOOSE = 1
 BAND: BANDED <= 3.5
Bounds
 UPPER <= 4
 LOWER >= 2
 FIXED = 2.5
 LOOSE free
 -inf <= MINUS <= +inf
End
