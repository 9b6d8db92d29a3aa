from torchvarma.nn._loss import ExactNLLLoss
