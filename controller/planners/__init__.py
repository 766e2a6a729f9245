"""The algorithms that compute trees and paths centrally, from the whole network."""
