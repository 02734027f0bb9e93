//! Converts AAC-LC to Opus of 48 kHz and two channels. It is what most encoders send and what WebRTC needs, so it is
//! not left to an ffmpeg for each stream.

use std::{
    iter,
    panic::{AssertUnwindSafe, catch_unwind},
};

use bytes::Bytes;
use resampler::{Attenuation, Latency, ResamplerFir};
use ropus::{Application, Bitrate, Channels, Encoder};
use symphonia_codec_aac::AacDecoder;
use symphonia_core::{
    codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions, well_known::CODEC_ID_AAC},
    packet::PacketRef,
    units::{Duration, Timestamp},
};

use super::{aac, opus::SAMPLE_RATE};
use crate::{Codec, MILLISECOND, MediaError, Micros, SECOND, Track, rescale};

const AAC_SAMPLES: usize = 1024;
/// 20 ms
const OPUS_SAMPLES: usize = 960;
const MAX_PACKET_BYTES: usize = 1275;
/// Sound is placed to the sample at first, and after that moved only if it is this far off.
const MAX_DRIFT: Micros = 20 * MILLISECOND;
/// The most silence that one frame may be preceded by.
const MAX_GAP: Micros = 5 * SECOND;

pub struct AacToOpus {
    decoder: AacDecoder,
    sample_rate: u32,
    resampler: Option<ResamplerFir>,
    encoder: Encoder,
    /// How many samples have been placed, at the source's rate.
    placed: i64,
    decoded: Vec<f32>,
    /// Left and right in turn, at 48 kHz.
    unencoded: Vec<f32>,
}

impl AacToOpus {
    /// The first packet begins this many samples before time 0.
    pub const DELAY: i64 = 312;

    /// Below 32 kHz, what is declared as LC may be the core of HE-AAC, whose upper band this decoder would lose.
    pub fn takes(track: &Track) -> bool {
        track.codec == Codec::Aac && aac::is_plain_lc(&track.init) && (32_000..=96_000).contains(&track.sample_rate)
    }

    pub fn new(track: &Track) -> Result<Self, MediaError> {
        const UNFIT: MediaError = MediaError::NotA("AAC-LC of one or two channels");
        let config = aac::config_for(track.sample_rate, track.channels).filter(|_| Self::takes(track)).ok_or(UNFIT)?;
        let mut parameters = AudioCodecParameters::new();
        parameters.for_codec(CODEC_ID_AAC).with_extra_data(config.into());
        let encoder = Encoder::builder(SAMPLE_RATE, Channels::Stereo, Application::Audio);
        let resampler = (track.sample_rate != SAMPLE_RATE).then(|| {
            ResamplerFir::new_from_hz(2, track.sample_rate, SAMPLE_RATE, Latency::Sample32, Attenuation::Db90)
        });
        Ok(Self {
            decoder: AacDecoder::try_new(&parameters, &AudioDecoderOptions::default()).map_err(|_| UNFIT)?,
            sample_rate: track.sample_rate,
            resampler,
            encoder: encoder.bitrate(Bitrate::Bits(128_000)).complexity(5).build().map_err(|_| UNFIT)?,
            placed: 0,
            decoded: Vec::new(),
            unencoded: Vec::new(),
        })
    }

    /// A gap before `time` becomes silence, and so does a frame that is damaged.
    pub fn push(&mut self, time: Micros, frame: &[u8]) {
        let rate = i64::from(self.sample_rate);
        let drift = time.saturating_sub(rescale(self.placed, rate, SECOND)).clamp(-MAX_GAP, MAX_GAP);
        let shift = if self.placed == 0 || drift.abs() > MAX_DRIFT { rescale(drift, SECOND, rate) } else { 0 };
        self.decode(frame);
        let channels = self.decoded.len() / AAC_SAMPLES;
        // One channel is shared between two at equal power.
        let gain = if channels == 1 { std::f32::consts::FRAC_1_SQRT_2 } else { 1.0 };
        let sound = self.decoded.chunks_exact(channels).map(|sample| [sample[0] * gain, sample[channels - 1] * gain]);
        let silence = iter::repeat_n([0.0; 2], shift.max(0) as usize);
        let samples: Vec<_> = silence.chain(sound.skip(-shift.min(0) as usize)).collect();
        self.place(samples.as_flattened());
    }

    /// Lets the last of the sound come out.
    pub fn finish(&mut self) {
        self.place(&[0.0; 2 * 3 * OPUS_SAMPLES]);
    }

    /// Each packet lasts 20 ms, and follows the one before.
    pub fn pop(&mut self) -> Result<Option<Bytes>, MediaError> {
        let Some(samples) = self.unencoded.get(..2 * OPUS_SAMPLES) else { return Ok(None) };
        let mut packet = [0; MAX_PACKET_BYTES];
        let encoded = catch_unwind(AssertUnwindSafe(|| self.encoder.encode_float(samples, &mut packet).ok()));
        let length = encoded.ok().flatten().ok_or(MediaError::Broken("the sound cannot be encoded"))?;
        self.unencoded.drain(..2 * OPUS_SAMPLES);
        Ok(Some(Bytes::copy_from_slice(&packet[..length])))
    }

    fn decode(&mut self, frame: &[u8]) {
        let packet = PacketRef::new(0, Timestamp::ZERO, Duration::ZERO, frame);
        let decode = || self.decoder.decode_ref(&packet).map(|sound| sound.copy_to_vec_interleaved(&mut self.decoded));
        let is_whole = matches!(catch_unwind(AssertUnwindSafe(decode)), Ok(Ok(())));
        if !is_whole || self.decoded.len() < AAC_SAMPLES || !self.decoded.iter().all(|value| value.is_finite()) {
            self.decoder.reset();
            self.decoded = vec![0.0; AAC_SAMPLES];
        }
    }

    fn place(&mut self, mut samples: &[f32]) {
        self.placed += samples.len() as i64 / 2;
        let Some(resampler) = &mut self.resampler else { return self.unencoded.extend(samples) };
        while !samples.is_empty() {
            let start = self.unencoded.len();
            self.unencoded.resize(start + resampler.buffer_size_output(), 0.0);
            let (taken, made) = resampler.resample(samples, &mut self.unencoded[start..]).unwrap_or((samples.len(), 0));
            self.unencoded.truncate(start + made);
            samples = &samples[taken..];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn track(init: &[u8]) -> Track {
        Track::new(0, Codec::Aac, init.to_vec().into()).unwrap()
    }

    #[test]
    fn only_plain_lc_is_taken() {
        let takes = |init: &[u8]| AacToOpus::takes(&track(init));
        // 48 kHz, 44.1 kHz mono, and ffmpeg's config that denies band replication.
        assert!(takes(&aac::USUAL_CONFIG) && takes(&[0x12, 0x08]) && takes(&[0x11, 0x90, 0x56, 0xe5, 0]));
        // 24 kHz, 5.1, HE-AAC, and frames of 960 samples.
        for init in [&[0x13, 0x10][..], &[0x11, 0xb0], &[0x2b, 0x11, 0x88, 0], &[0x11, 0x94]] {
            assert!(!takes(init), "{init:x?}");
        }
    }

    #[test]
    fn any_frames_at_any_times_give_as_much_sound_as_they_span() {
        for seed in 0..12 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let rate = [32_000, 44_100, 48_000, 96_000][seed as usize % 4];
            let mut converter = AacToOpus::new(&track(&aac::config_for(rate, rng.u8(1..3)).unwrap())).unwrap();
            let duration = rescale(1024, rate.into(), SECOND);
            let (mut time, mut end, mut packets) = (rng.i64(0..50_000), 0, 0);
            for _ in 0..60 {
                let mut frame: Vec<_> = iter::repeat_with(|| rng.u8(..)).take(300).collect();
                // An element of one or two channels, so that the decoder reads on.
                frame[0] &= 0x21;
                converter.push(time, &frame[..rng.usize(..=300)]);
                end = end.max(time + duration);
                time += duration + if rng.u8(..10) == 0 { rng.i64(-100_000..100_000) } else { 0 };
                packets += iter::from_fn(|| converter.pop().unwrap()).count() as i64;
            }
            assert!((packets * 20_000 - end).abs() <= 45_000, "seed {seed}: {packets} packets for {end} µs");
        }
    }
}
