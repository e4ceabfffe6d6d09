"""Write the tables and figures of the paper to results/paper/.

The paper is Efendiev, Pun and Vabishchevich, "Temporal splitting algorithms for non-stationary
multiscale problems". Each page below also runs by itself, on one process.
docs/reproduction.md discusses the results.
"""

import example1
import example2
import example3
import spectra
import stability
from study import RESULTS

if __name__ == "__main__":
    for page in (example1, example2, example3, spectra, stability):
        page.main()
    print(f"Tables and figures are in {RESULTS}/")
