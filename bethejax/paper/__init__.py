"""The experiment and the equations of Inoue, Komiya and Kabashima."""
