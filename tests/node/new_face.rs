//! A whole face in one file, outside the `faces` crate, as the manual's "Adding a face" describes it.
//!
//! A client sends `publish STREAM TOKEN` or `play STREAM TOKEN`. Each line after that is one fragment.

use std::{
    convert::Infallible,
    future::poll_fn,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    sync::{Arc, mpsc},
    task::{Context, Poll},
};

use weir::server::{Pace, Server};
use weir_cluster::MemoryStore;
use weir_config::{Listen, Loaded};
use weir_core::{
    Access, Clients, CloseReason, Face, Media, Session, Subscriber,
    face::{FaceEntry, Handles, Listener, StartFace},
    feed::Form,
    net,
    publisher::{Input, Source},
    session::Connection,
    socket::ByteSocket,
    subscriber::{Event, Sink, SubscribeOptions},
};
use weir_protocol::{Payload, fragments::Fragment};
use weir_testkit::{PATIENCE, SECRET, eventually, free_port, request, token};

weir_config::settings!(LineSettings {
    /// Address for lines of text
    listen: Listen = "lines.listen", "off";
});

struct Lines {
    access: Access,
    clients: Clients,
    media: Media,
    listeners: Vec<Listener>,
}

impl StartFace for Lines {
    type Settings = LineSettings;

    fn start(handles: &mut Handles, settings: LineSettings, _: &Loaded) -> anyhow::Result<Self> {
        let socket = net::listen_tcp("lines.listen", settings.listen)?;
        let listeners = socket.into_iter().map(|socket| Listener { socket, is_tls: false }).collect();
        Ok(Self {
            access: handles.access.clone(),
            clients: handles.clients.clone(),
            media: handles.media.clone(),
            listeners,
        })
    }
}

impl Face for Lines {
    fn name(&self) -> &'static str {
        "lines"
    }

    fn take_listeners(&mut self) -> Vec<Listener> {
        std::mem::take(&mut self.listeners)
    }

    fn accept(self: Arc<Self>, connection: Connection) {
        let mut client = LineClient { socket: ByteSocket::new(connection.transport), unread: Vec::new() };
        self.clients.clone().start_session(self.name(), connection.client, async move |session| {
            let Err(reason) = client.serve(&self.access, &self.media, &session).await;
            session.end(&reason);
            client.socket.queue.push_bytes(format!("closed: {reason}\n").into());
            client.socket.linger(reason.linger()).await;
        });
    }
}

struct LineClient {
    socket: ByteSocket,
    unread: Vec<u8>,
}

impl LineClient {
    async fn serve(&mut self, access: &Access, media: &Media, session: &Session) -> Result<Infallible, CloseReason> {
        let request = String::from_utf8_lossy(&session.unless_closed(self.next_line()).await?).into_owned();
        let [action, stream, token] = request.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(CloseReason::protocol("send an action, a stream and a token"));
        };
        let stream = stream.parse().map_err(CloseReason::protocol)?;
        if action == "publish" {
            let mut publisher =
                media.publish(access.authorize_publish(stream, token, session.visitor()).await?).await?;
            let reason = publisher.run(session, self).await;
            publisher.close(session, &reason);
            return Err(reason);
        }
        let mut subscriber = media
            .subscribe(
                access.authorize_play(stream, token, session.visitor()).await?,
                SubscribeOptions::new(Form::Fragments),
            )
            .await?;
        Err(subscriber.play(session, self).await)
    }

    async fn next_line(&mut self) -> Result<Vec<u8>, CloseReason> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Ok(self.unread.drain(..=end).collect());
            }
            poll_fn(|cx| self.socket.poll_read(cx, |bytes| self.unread.extend(bytes))).await?;
        }
    }
}

impl Source for LineClient {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        input.push(Payload::Fragment(Fragment { duration: 1.0, data: self.next_line().await?.into() }));
        Ok(())
    }
}

impl Sink for LineClient {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        while self.socket.poll_read(cx, |_| ())?.is_ready() {}
        Ok(())
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        let Event::Item(item) = event else { return Ok(0) };
        self.socket.queue.push_bytes(item.payload.data().to_vec());
        Ok(item.len())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.socket.poll_flush(cx).map_err(Into::into)
    }
}

/// Runs a node with the face on a thread of this process. Returns its ports for lines and for the admin API.
fn start_node(store: &MemoryStore, id: &str) -> (u16, u16) {
    let [lines, admin, http] = [(); 3].map(|()| free_port());
    let faces = [weir::faces::all(), vec![FaceEntry::of::<Lines>()]].concat();
    let mut sources = weir::faces::sources();
    sources.sections.push(FaceEntry::of::<Lines>().settings);
    let addresses = [("lines.listen", lines), ("admin.listen", admin), ("listen", http)];
    sources.flags.extend(addresses.map(|(key, port)| (key.into(), format!("127.0.0.1:{port}"))));
    let others = [("node.id", id), ("secret", SECRET), ("drain.delay", "0s"), ("drain.period", "0s")];
    let off = ["rtc.listen", "rtmp.listen", "srt.listen", "ffmpeg"].map(|key| (key, "off"));
    sources.flags.extend(others.into_iter().chain(off).map(|(key, value)| (key.into(), value.into())));
    let store = Arc::new(store.clone());
    let (started, has_started) = mpsc::channel();
    std::thread::spawn(move || {
        actix::System::new().block_on(async {
            let server = Server::start(&sources.load().unwrap(), store, &faces, None).await.unwrap();
            started.send(()).unwrap();
            server.node.drain.begun().await;
            server.drain(Pace::Gentle).await;
        });
    });
    has_started.recv().unwrap();
    (lines, admin)
}

fn connect(port: u16, request: &str) -> BufReader<TcpStream> {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    writeln!(socket, "{request}").unwrap();
    BufReader::new(socket)
}

fn read_line(client: &mut BufReader<TcpStream>) -> String {
    client.lines().next().unwrap().unwrap()
}

#[test]
fn a_new_face_gets_tokens_relays_kicks_draining_and_metrics() {
    let store = MemoryStore::default();
    let (origin, origin_admin) = start_node(&store, "origin");
    let (edge, edge_admin) = start_node(&store, "edge");
    let has_metric = |admin, line: &str| request("GET", admin, "/metrics", &[]).body.lines().any(|found| found == line);
    let publish = format!("publish a {}", token(SECRET, "PUSH", "a"));
    let play = format!("play a {}", token(SECRET, "PULL", "a"));

    for request in [play.replace("play", "publish"), play.replace("play a", "play b")] {
        assert_eq!(read_line(&mut connect(origin, &request)), "closed: the token is for another stream or action");
    }
    assert!(has_metric(origin_admin, r#"weir_refusals_total{reason="auth"} 2"#));

    let mut publisher = connect(origin, &publish);
    writeln!(publisher.get_mut(), "one").unwrap();
    eventually("the first line", || has_metric(origin_admin, r#"weir_received_bytes_total{from="publisher"} 4"#));
    let mut kicked = connect(edge, &play);
    assert_eq!(read_line(&mut kicked), "one");
    let mut drained = connect(edge, &play);
    assert_eq!(read_line(&mut drained), "one");
    writeln!(publisher.get_mut(), "two").unwrap();
    assert_eq!([read_line(&mut kicked), read_line(&mut drained)], ["two", "two"]);
    for line in ["weir_viewers 2", r#"weir_relays{direction="in"} 1"#, r#"weir_sent_bytes_total{to="viewer"} 16"#] {
        assert!(has_metric(edge_admin, line), "{line}");
    }

    let oldest = &request("GET", origin_admin, "/api/v1/sessions?role=viewer", &[]).json()["items"][0];
    assert_eq!([&oldest["face"], &oldest["node"], &oldest["stream"]], ["lines", "edge", "a"]);
    let path = format!("/api/v1/sessions/{}", oldest["id"].as_str().unwrap());
    assert_eq!(request("DELETE", origin_admin, &path, &[]).status, 204);
    assert_eq!(read_line(&mut kicked), "closed: an operator closed this session");

    assert_eq!(request("POST", origin_admin, "/api/v1/nodes/edge/drain", &[]).status, 202);
    assert_eq!(read_line(&mut drained), "closed: this node is restarting");
}
