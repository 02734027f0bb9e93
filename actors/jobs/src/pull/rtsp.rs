//! RTSP, as cameras speak it.

use bytes::Bytes;
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use retina::{
    Timestamp,
    client::{
        Credentials, Demuxed, InitialTimestampPolicy, PlayOptions, Session, SessionOptions, SetupOptions, Stream,
        Transport, UnknownRtcpSsrcPolicy,
    },
    codec::{CodecItem, FrameFormat, ParameterSetInsertion, ParametersRef},
};
use tokio::time::timeout;
use url::{Position, Url};
use weir_media::{
    Codec, CodedFrame, DecodeTimes, Kind, MediaError, Micros, SECOND, Sample, TrackAssembler,
    flv::{AUDIO_TRACK, VIDEO_TRACK},
    rescale,
};

use crate::remote::CONNECT_TIMEOUT;

/// The first frames wait for this many pictures, which show whether there are B-frames.
const PROBED_PICTURES: usize = 8;
const MAX_PROBED_FRAMES: usize = 128;

pub(super) struct Rtsp {
    session: Demuxed,
    assembler: TrackAssembler,
    /// From the first keyframe on. Their `dts` is still when they are shown.
    probed: Vec<CodedFrame>,
    /// Unset while frames are probed.
    decode_times: Option<DecodeTimes>,
}

impl Rtsp {
    pub async fn connect(url: Url) -> Result<Self, String> {
        timeout(2 * CONNECT_TIMEOUT, Self::play(url)).await.map_err(|_| "cannot connect: the server does not answer")?
    }

    async fn play(url: Url) -> Result<Self, String> {
        let text = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let credentials = Credentials { username: text(url.username()), password: text(url.password().unwrap_or("")) };
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        let options = SessionOptions::default().creds(has_credentials.then_some(credentials)).user_agent("weir".into());
        let bare = format!("rtsp://{}", &url[Position::BeforeHost..Position::AfterQuery]);
        let bare = bare.parse().map_err(|_| "it is not an RTSP URL")?;
        let mut session = Session::describe(bare, options).await.map_err(explain)?;
        let mut assembler = TrackAssembler::default();
        let mut format = FrameFormat::MP4;
        format.parameter_set_insertion = ParameterSetInsertion::EachKeyFrame;
        for index in 0..session.streams().len() {
            if declare(&session.streams()[index], &mut assembler).map_err(|error| error.to_string())? {
                let is_udp = url.scheme() == "rtsp+udp";
                let transport = if is_udp { Transport::Udp(Default::default()) } else { Transport::default() };
                let setup = SetupOptions::default().transport(transport).frame_format(format);
                session.setup(index, setup).await.map_err(explain)?;
            }
        }
        assembler.why_empty().map_or(Ok(()), Err)?;
        let options = PlayOptions::default()
            .initial_timestamp(InitialTimestampPolicy::Permissive)
            .unknown_rtcp_ssrc(UnknownRtcpSsrcPolicy::DropPackets);
        let session = session.play(options).await.and_then(Session::demuxed).map_err(explain)?;
        let decode_times = assembler.codec_of(VIDEO_TRACK).is_none().then(DecodeTimes::default);
        Ok(Self { session, assembler, probed: Vec::new(), decode_times })
    }

    pub async fn next(&mut self) -> Result<Sample, String> {
        loop {
            if let Some(sample) = self.assembler.pop() {
                return Ok(sample);
            }
            let frame =
                |track, time, is_key, data| CodedFrame { track, dts: micros(time), cts_offset: 0, is_key, data };
            let frame = match self.session.next().await.ok_or("the server closed the connection")?.map_err(explain)? {
                CodecItem::VideoFrame(video) => {
                    if video.loss() > 0 {
                        self.assembler.resync(VIDEO_TRACK);
                    }
                    frame(VIDEO_TRACK, video.timestamp(), video.is_random_access_point(), video.into_data().into())
                }
                CodecItem::AudioFrame(audio) => {
                    frame(AUDIO_TRACK, audio.timestamp(), true, Bytes::copy_from_slice(audio.data()))
                }
                _ => continue,
            };
            self.add(frame).map_err(|error| error.to_string())?;
        }
    }

    fn add(&mut self, mut frame: CodedFrame) -> Result<(), MediaError> {
        if let Some(decode_times) = &mut self.decode_times {
            if frame.track == VIDEO_TRACK {
                let shown = frame.dts;
                frame.dts = decode_times.place(shown);
                frame.cts_offset = shown - frame.dts;
            }
            return self.assembler.add(frame);
        }
        // Viewers would take a stream that begins with sound alone for one without a picture.
        if self.probed.is_empty() && !(frame.track == VIDEO_TRACK && frame.is_key) {
            return Ok(());
        }
        self.probed.push(frame);
        let pictures = self.probed.iter().filter(|frame| frame.track == VIDEO_TRACK);
        let times: Vec<_> = pictures.map(|frame| frame.dts).collect();
        let is_slow = times.last().zip(times.first()).is_some_and(|(last, first)| last - first >= SECOND);
        if times.len() >= PROBED_PICTURES || is_slow || self.probed.len() >= MAX_PROBED_FRAMES {
            self.decode_times = Some(DecodeTimes::for_pictures(&times));
            return std::mem::take(&mut self.probed).into_iter().try_for_each(|frame| self.add(frame));
        }
        Ok(())
    }
}

/// Returns whether the stream is to be played: the first of video and the first of audio that can be read are.
fn declare(stream: &Stream, assembler: &mut TrackAssembler) -> Result<bool, MediaError> {
    let (codec, init) = match (stream.media(), stream.encoding_name(), stream.parameters()) {
        ("video", "h264", _) => (Codec::H264, &[][..]),
        ("video", "h265", _) => (Codec::H265, &[][..]),
        ("audio", "mpeg4-generic", Some(ParametersRef::Audio(audio))) => (Codec::Aac, audio.extra_data()),
        ("audio", "pcma", _) => (Codec::Alaw, &[][..]),
        ("audio", "pcmu", _) => (Codec::Ulaw, &[][..]),
        ("video" | "audio", name, _) => {
            assembler.reject(name);
            return Ok(false);
        }
        _ => return Ok(false),
    };
    let track = if codec.kind() == Kind::Video { VIDEO_TRACK } else { AUDIO_TRACK };
    if assembler.codec_of(track).is_some() {
        return Ok(false);
    }
    if let Codec::Alaw | Codec::Ulaw = codec {
        let channels = stream.channels().map_or(1, |channels| channels.get().min(8) as u8);
        assembler.declare_pcm(track, codec, stream.clock_rate_hz(), channels)?;
    } else {
        assembler.declare(track, codec, init)?;
    }
    Ok(true)
}

fn micros(time: Timestamp) -> Micros {
    rescale(time.elapsed(), time.clock_rate().get().into(), SECOND)
}

/// The library's errors go on with a dump of the messages, and may quote a URL.
fn explain(error: retina::Error) -> String {
    let text = error.to_string();
    let words = text.lines().next().unwrap_or_default().split(' ').filter(|word| !word.contains(['/', '?']));
    words.take(30).collect::<Vec<_>>().join(" ")
}
