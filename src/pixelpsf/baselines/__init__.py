"""The methods that a posterior is compared with."""
