name: melanoma
