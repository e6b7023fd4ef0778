* Every section and bound type of a linear MPS file.
NAME          PLAN
OBJSENSE
    MAX
ROWS
 N  PROFIT
 N  SPARE
 L  LABOUR
 G  DEMAND
 E  BALANCE
 E  BAND
COLUMNS
    UPPER     PROFIT             3.0   LABOUR             1.0
    UPPER     SPARE              9.0
    LOWER     PROFIT            -1.5   LABOUR             1.0
    FIXED     PROFIT             1.0   BALANCE            1.0
    FREE      PROFIT             1.0   BALANCE            1.0
    MINUS     PROFIT            -1.0   DEMAND             1.0
    PLUS      PROFIT             1.0   LABOUR             2.0
    BANDED    PROFIT             1.0   BAND               1.0
RHS
    RHS       PROFIT           -10.0   LABOUR            12.0
    RHS       DEMAND            -3.0   BALANCE            1.0
    RHS       BAND               2.0   SPARE              7.0
RANGES
    RNG       LABOUR             8.0   BAND               1.5
BOUNDS
 UP BND       UPPER              4.0
 LO BND       LOWER              2.0
 FX BND       FIXED              2.5
 FR BND       FREE
 MI BND       MINUS
 PL BND       PLUS
ENDATA
