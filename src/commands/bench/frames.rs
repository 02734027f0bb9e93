//! Load on `.mp4`, RTMP, SRT, and low-latency HLS and DASH: frames with the sizes and pace of H.264 and AAC.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream, stream::LocalBoxStream};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep_until, timeout_at},
};
use weir_config::Settings;
use weir_core::{
    context::keyring,
    socket::{Incoming, WebSocket, dial},
};
use weir_jobs::remote::Remote;
use weir_media::{Codec, Frame, Micros, Sample, Track, TrackAssembler, Tracks, codec::aac, picture::TestPicture, raw};
use weir_protocol::{
    auth::Action,
    control::Name,
    rtmp::{Address, Client, Rates},
    websocket::Limits,
};

use super::{
    Args, CONCURRENT_CONNECTS, FRAME, Face, MARGIN, REQUEST_TIMEOUT, dash, llhls,
    meter::{Meter, Report, delay, time_joins},
};
use crate::commands::target::own_token;

const AUDIO_FRAME: Duration = Duration::from_nanos(1_024_000_000 / 48);
const GOP: u32 = 60;
/// A keyframe is as large as this many other pictures.
const KEY_WEIGHT: u32 = 5;
const AUDIO_BYTES: usize = 340;
/// Each picture ends with its number and the time that it was sent, in hexadecimal, and a stop byte.
const TRAILER_BYTES: usize = 25;

enum Wire {
    Websocket(Box<WebSocket>),
    Rtmp(TcpStream, Box<Client>, TrackAssembler),
    Srt(Remote, Box<TrackAssembler>),
    /// It only receives. The bytes are the rest of the last part.
    Hls(LocalBoxStream<'static, Result<Bytes>>, Bytes),
}

struct Run<'a> {
    args: &'a Args,
    origin: Instant,
    /// The pictures, by number, that count.
    window: Cell<(u32, u32)>,
    progress: indicatif::ProgressBar,
}

pub async fn run(args: &Args, settings: &Settings, mut meter: Meter) -> Result<Report> {
    let keys = keyring(settings);
    let prefix = args.name.clone().unwrap_or_else(|| format!("bench-{:08x}", fastrand::u32(..)));
    let names =
        (0..args.streams.get()).map(|index| format!("{prefix}-{index}").parse()).collect::<Result<Vec<Name>, _>>()?;
    let url = |base: &str, action, name: &Name| {
        let base = base.trim_end_matches('/');
        let token = own_token(&keys, action, &name.to_stream());
        let query = token.as_ref().map(|token| format!("?tkn={token}")).unwrap_or_default();
        match (args.face, action) {
            (Face::Rtmp | Face::Llhls | Face::Dash, _) if base.contains("{stream}") => {
                base.replace("{stream}", name.as_str())
            }
            (Face::Rtmp | Face::Llhls | Face::Dash, Action::Publish) => {
                format!("{base}/{name}/{}", keys.channel_key(name, "").unwrap_or("any".into()))
            }
            (Face::Rtmp, Action::Play) => format!("{base}/{name}/{}", token.unwrap_or("other".into())),
            (Face::Llhls, Action::Play) => format!("{base}/hls/{name}/llhls.m3u8{query}"),
            (Face::Dash, Action::Play) => format!("{base}/dash/{name}/manifest.mpd{query}"),
            (Face::Srt, _) => {
                let mode = if action == Action::Publish { "publish" } else { "request" };
                format!("{base}?streamid=#!::r={name},m={mode},s={}", token.unwrap_or_default())
            }
            (_, Action::Publish) => format!("{base}/{name}.raw?push=1&tkn={}", token.unwrap_or_default()),
            (_, Action::Play) => format!("{base}/{name}.mp4?tkn={}", token.unwrap_or_default()),
        }
    };
    let publishers = try_join_all(
        names.iter().map(|name| Wire::open(args, url(args.publish_url(), Action::Publish, name), Action::Publish)),
    )
    .await?;
    let run = Run { args, origin: Instant::now(), window: Cell::new((0, 0)), progress: meter.progress.clone() };
    let measure = async {
        // Some servers list a stream only once they have looked at two seconds of it.
        let margin = if matches!(args.face, Face::Llhls | Face::Dash) || args.url.contains("{stream}") {
            3 * MARGIN
        } else {
            MARGIN
        };
        sleep_until((run.origin + margin).into()).await;
        let open = |name| Wire::open(args, url(&args.url, Action::Play, name), Action::Play);
        let opened = stream::iter(args.watched(&names)).map(open);
        let viewers: Vec<_> = opened.buffered(CONCURRENT_CONNECTS).try_collect().await?;
        let first = ((run.origin.elapsed() + 2 * MARGIN).as_nanos() / FRAME.as_nanos()) as u32;
        run.window.set((first, first + args.frames.get() as u32));
        let begin = async {
            sleep_until((run.origin + FRAME * first).into()).await;
            meter.progress.set_position(0);
            meter.begin();
            let join = async || {
                let mut wire = open(&names[0]).await?;
                while stamp_of(&wire.receive().await?).is_none_or(|(number, _)| number % GOP != 0) {}
                Ok(())
            };
            time_joins(args.joiners, FRAME * args.frames.get() as u32, join).await
        };
        tokio::try_join!(begin, try_join_all(viewers.into_iter().map(|viewer| run.watch(viewer))))
    };
    let (joins, watched) = tokio::select! {
        measured = measure => measured?,
        Err(error) = try_join_all(publishers.into_iter().map(|publisher| run.publish(publisher))) => return Err(error.context("a publisher failed")),
    };
    meter.finish(watched.iter().flat_map(|(delays, _)| delays).copied().collect(), joins)
}

/// A picture's number, and when it was sent.
fn stamp_of(frame: &[u8]) -> Option<(u32, u64)> {
    let [trailer @ .., 0x80] = frame.last_chunk::<TRAILER_BYTES>()? else { return None };
    let (number, sent) = str::from_utf8(trailer).ok()?.split_at_checked(8)?;
    u32::from_str_radix(number, 16).ok().zip(u64::from_str_radix(sent, 16).ok())
}

impl Run<'_> {
    async fn publish(&self, mut wire: Wire) -> Result<()> {
        let pictures = TestPicture::default().samples();
        let video = pictures.first().context("the test picture is empty")?.track().clone();
        let tracks =
            Tracks::new(vec![video, Track::new(1, Codec::Aac, aac::USUAL_CONFIG.to_vec().into())?], Vec::new());
        wire.describe(&tracks);
        let mut number = 0;
        let mut sounds = 0;
        loop {
            let due = (FRAME * number).min(AUDIO_FRAME * sounds);
            wire.wait_until(self.origin + due).await?;
            let mut frame = Frame {
                is_hidden: false,
                track: 1,
                dts: due.as_micros() as Micros,
                cts_offset: 0,
                duration: 0,
                is_key: true,
                data: vec![0x21; AUDIO_BYTES].into(),
            };
            if due == FRAME * number {
                let is_key = number % GOP == 0;
                frame = Frame { track: 0, is_key, data: self.picture(number, is_key).into(), ..frame };
                number += 1;
            } else {
                sounds += 1;
            }
            wire.send(&Sample { tracks: tracks.clone(), frame }).await?;
        }
    }

    /// One slice with its length. No server decodes it.
    fn picture(&self, number: u32, is_key: bool) -> Vec<u8> {
        let share =
            (u64::from(self.args.kbps) * 1000 / 8 * u64::from(GOP) / 30 / u64::from(GOP - 1 + KEY_WEIGHT)) as usize;
        let (kind, size) = if is_key { (0x65, share * KEY_WEIGHT as usize) } else { (0x41, share) };
        let trailer = format!("{number:08x}{:016x}", self.origin.elapsed().as_micros() as u64);
        let slice =
            [&[kind][..], &vec![0xff; size.saturating_sub(TRAILER_BYTES + 5).max(1)], trailer.as_bytes(), &[0x80]]
                .concat();
        [&(slice.len() as u32).to_be_bytes(), &slice[..]].concat()
    }

    /// Returns each picture's delay in microseconds, and the connection, so that closing it is not measured.
    async fn watch(&self, mut wire: Wire) -> Result<(Vec<u32>, Wire)> {
        let (first, end) = self.window.get();
        let mut delays = Vec::new();
        while let Ok(frame) = timeout_at((self.origin + FRAME * end + MARGIN).into(), wire.receive()).await {
            let frame = frame.context("a viewer failed")?;
            self.progress.inc(frame.len() as u64);
            match stamp_of(&frame) {
                Some((number, _)) if number >= end => break,
                Some((number, sent)) if number >= first => delays.push(delay(self.origin, sent)),
                _ => {}
            }
        }
        Ok((delays, wire))
    }
}

impl Wire {
    async fn open(args: &Args, url: String, action: Action) -> Result<Self> {
        let face = args.face;
        if face == Face::Llhls && action == Action::Play {
            return Ok(Self::Hls(llhls::open(url.parse()?, args.deltas).await?.boxed_local(), Bytes::new()));
        }
        if face == Face::Dash && action == Action::Play {
            return Ok(Self::Hls(dash::open(url.parse()?).await?.boxed_local(), Bytes::new()));
        }
        if face == Face::Srt {
            return Ok(Self::Srt(Remote::connect(&url, action).await.map_err(Error::msg)?, Box::default()));
        }
        if face == Face::Mp4 {
            let mut socket = dial(&url, &[], Limits { text: 1 << 16, binary: 1 << 24 }, "{}", REQUEST_TIMEOUT).await?;
            socket.send_text(json!({"type": "play"}));
            return Ok(socket.flush().await.map(|()| Self::Websocket(socket.into()))?);
        }
        let address = Address::parse(&url)
            .filter(|address| !address.is_tls)
            .context("write a URL such as rtmp://127.0.0.1:1935")?;
        let mut socket = TcpStream::connect((&address.host[..], address.port)).await.context("cannot connect")?;
        socket.set_nodelay(true)?;
        let mut client = Client::new(address, action);
        let mut assembler = TrackAssembler::default();
        while !client.has_started() {
            tokio::time::timeout(REQUEST_TIMEOUT, exchange(&mut socket, &mut client, &mut assembler))
                .await
                .map_err(|_| anyhow!("the server did not answer"))??;
        }
        Ok(Self::Rtmp(socket, client.into(), assembler))
    }

    /// An SRT publisher answers its server meanwhile.
    async fn wait_until(&mut self, due: Instant) -> Result<()> {
        while let Self::Srt(remote, assembler) = self
            && let Ok(exchanged) = timeout_at(due.into(), remote.exchange(assembler)).await
        {
            exchanged.map_err(Error::msg)?;
        }
        sleep_until(due.into()).await;
        Ok(())
    }

    fn describe(&mut self, tracks: &Tracks) {
        match self {
            Self::Websocket(socket) => tracks
                .all()
                .iter()
                .filter_map(|track| raw::init(track, false))
                .for_each(|init| socket.send_binary(&init)),
            Self::Rtmp(_, client, _) => client.describe(tracks, &Rates::default(), 0),
            Self::Srt(remote, _) => remote.describe(tracks, &Rates::default(), 0),
            Self::Hls(..) => {}
        }
    }

    async fn send(&mut self, sample: &Sample) -> Result<()> {
        match self {
            Self::Websocket(socket) => {
                socket.send_binary(&[&raw::frame_header(sample), &sample.frame.data[..]].concat());
                Ok(socket.flush().await?)
            }
            Self::Rtmp(socket, client, _) => {
                client.send(sample);
                Ok(socket.write_all(&client.take_output()).await?)
            }
            Self::Srt(remote, assembler) => {
                remote.write(sample);
                while !remote.is_ready() {
                    remote.exchange(assembler).await.map_err(Error::msg)?;
                }
                Ok(())
            }
            Self::Hls(..) => bail!("HLS takes no publishers"),
        }
    }

    /// The next frame, whose last bytes are its data's.
    async fn receive(&mut self) -> Result<Bytes> {
        loop {
            match self {
                Self::Websocket(socket) => match socket.receive().await? {
                    Incoming::Binary(frame) => return Ok(frame),
                    Incoming::Text(text) if text.contains("on_stop") => bail!("the stream ended"),
                    Incoming::Text(_) => {}
                },
                // Whatever lies before a picture's end counts as part of it.
                Self::Hls(parts, rest) => {
                    match memchr::memchr_iter(0x80, rest).find(|end| stamp_of(&rest[..=*end]).is_some()) {
                        Some(end) => return Ok(rest.split_to(end + 1)),
                        None if rest.is_empty() => {
                            *rest = parts.next().await.context("the playlist lists no variant")??
                        }
                        None => return Ok(std::mem::take(rest)),
                    }
                }
                Self::Srt(remote, assembler) => match assembler.pop() {
                    Some(sample) => return Ok(sample.frame.data),
                    None => remote.exchange(assembler).await.map_err(Error::msg)?,
                },
                Self::Rtmp(socket, client, assembler) => match assembler.pop() {
                    Some(sample) => return Ok(sample.frame.data),
                    None => exchange(socket, client, assembler).await?,
                },
            }
        }
    }
}

async fn exchange(socket: &mut TcpStream, client: &mut Client, assembler: &mut TrackAssembler) -> Result<()> {
    socket.write_all(&client.take_output()).await?;
    let mut input = Vec::with_capacity(32 << 10);
    ensure!(socket.read_buf(&mut input).await? > 0 && client.read(&input, assembler)?, "the server ended the stream");
    Ok(())
}
