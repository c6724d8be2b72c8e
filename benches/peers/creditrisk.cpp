// The 99.9% value at risk by QuantLib, for the model of benches/models/creditrisk.toml. Prints the median seconds, and
// then the value.
#include <algorithm>
#include <chrono>
#include <iostream>
#include <ql/experimental/risk/creditriskplus.hpp>
#include <vector>

int main() {
    std::vector<double> exposures, probabilities, seconds;
    for (int band = 1; band <= 10; ++band) {
        exposures.insert(exposures.end(), 10000, band);
        probabilities.insert(probabilities.end(), 10000, 0.022 - 0.002 * band);
    }
    const std::vector<QuantLib::Size> sectors(exposures.size(), 0);
    double value = 0;
    for (int run = 0; run < 5; ++run) {
        const auto started = std::chrono::steady_clock::now();
        QuantLib::CreditRiskPlus model(exposures, probabilities, sectors, {0.25}, QuantLib::Matrix(1, 1, 1.0), 1.0);
        value = model.lossQuantile(0.999);
        seconds.push_back(std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count());
    }
    std::sort(seconds.begin(), seconds.end());
    std::cout << seconds[seconds.size() / 2] << ' ' << value << '\n';
}
