"""Sources, initial states and the data of sides and wells, as shapes with weights in time."""
