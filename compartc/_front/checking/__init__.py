"""The checker, which resolves names in syntax trees and builds a valid model from them."""
