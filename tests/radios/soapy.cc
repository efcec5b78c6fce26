// A stand-in SoapySDR driver, `stand_in`, as sparse as a HackRF's: one antenna, no DC removal, no AGC and no clock.
// It plays the file STAND_IN_AIR. Once STAND_IN_OVERFLOW samples are out, it loses the next 5000 and says so.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.h>
#include <SoapySDR/Registry.hpp>

#include <chrono>
#include <climits>
#include <fstream>
#include <thread>

namespace {

constexpr long sample_bytes = 8;

class StandIn : public SoapySDR::Device {
    std::ifstream air{std::getenv("STAND_IN_AIR"), std::ios::binary};
    long overflow = std::getenv("STAND_IN_OVERFLOW") ? std::atol(std::getenv("STAND_IN_OVERFLOW")) : LONG_MAX;

public:
    size_t getNumChannels(const int) const override { return 1; }
    std::vector<std::string> listAntennas(const int, const size_t) const override { return {"TX/RX"}; }
    SoapySDR::RangeList getSampleRateRange(const int, const size_t) const override { return {{1e6, 20e6}}; }
    SoapySDR::Range getGainRange(const int, const size_t) const override { return {0, 100}; }
    size_t getStreamMTU(SoapySDR::Stream*) const override { return 1 << 16; }
    int activateStream(SoapySDR::Stream*, const int, const long long, const size_t) override { return 0; }

    SoapySDR::Stream* setupStream(
        const int, const std::string&, const std::vector<size_t>&, const SoapySDR::Kwargs&) override {
        return reinterpret_cast<SoapySDR::Stream*>(&air);
    }

    int readStream(SoapySDR::Stream*, void* const* buffers, const size_t room, int&, long long&, const long) override {
        if (air.tellg() / sample_bytes >= overflow) {
            overflow = LONG_MAX;
            air.ignore(5000 * sample_bytes);
            return SOAPY_SDR_OVERFLOW;
        }
        if (air.read(static_cast<char*>(buffers[0]), room * sample_bytes).gcount()) return air.gcount() / sample_bytes;
        std::this_thread::sleep_for(std::chrono::milliseconds(10));
        return SOAPY_SDR_TIMEOUT;
    }
};

const SoapySDR::Registry registry(
    "stand_in",
    [](const SoapySDR::Kwargs&) { return SoapySDR::KwargsList(1); },
    [](const SoapySDR::Kwargs&) -> SoapySDR::Device* { return new StandIn; },
    SOAPY_SDR_ABI_VERSION);

}  // namespace
