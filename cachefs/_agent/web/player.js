// Remembers the position, and says why a film does not play. Old phones run this, so it is ES5.
(function () {
  var player = document.getElementById("player"), trouble = document.getElementById("trouble");
  var key = "cachefs position " + location.pathname, position = 0, wasPlaying = false;
  var DOWN = "The link is down or at its data cap. This goes on by itself when it is back.";
  document.getElementById("address").textContent = player.src;
  try { position = Number(localStorage.getItem(key)) || 0; } catch (refused) {}

  function remember() {
    if (!player.readyState) return;
    position = player.ended ? 0 : player.currentTime;
    wasPlaying = !player.paused;
    try {
      if (position) localStorage.setItem(key, position);
      else localStorage.removeItem(key);
    } catch (refused) {}
  }

  function cannotPlay() {
    trouble.textContent = trouble.getAttribute("data-cannot");
    document.getElementById("elsewhere").open = true;
  }

  function begin() {
    trouble.textContent = "";
    if (position && position < player.duration) player.currentTime = position;
    if (wasPlaying) player.play();
    player.ontimeupdate = player.onseeking = player.onpause = player.onended = remember;
    // A browser that lacks the picture's codec plays the sound, and reports no error.
    if (/video/.test(player.className) && !player.videoWidth) cannotPlay();
  }

  // Browsers report a file that the server cannot deliver as they do an unknown format. So the
  // server is asked for the first byte, and a format counts as unknown only if it fails after that.
  var wasDelivered = false;
  function fail() {
    player.ontimeupdate = player.onseeking = player.onpause = null;
    var isNetwork = player.error.code === player.error.MEDIA_ERR_NETWORK;
    if (wasDelivered && !isNetwork) {
      player.hidden = true;
      return cannotPlay();
    }
    var probe = new XMLHttpRequest();
    probe.open("GET", player.src);
    probe.setRequestHeader("Accept", "text/html");
    probe.setRequestHeader("Range", "bytes=0-0");
    probe.onloadend = function () {
      wasDelivered = probe.status > 0 && probe.status < 500;
      var waits = isNetwork || !wasDelivered;
      if (waits) trouble.textContent = DOWN;
      wasDelivered = !waits;
      setTimeout(function () { player.load(); }, waits ? 5000 : 0);
    };
    probe.send();
  }

  // A stall becomes an error only after the server's timeout, but this page's status says why.
  var asking;
  function askWhy() {
    var page = new XMLHttpRequest();
    page.open("HEAD", location.href);
    page.onload = function () {
      if (player.readyState >= player.HAVE_FUTURE_DATA || player.error) return;
      if (page.status === 503) trouble.textContent = DOWN;
      else player.onwaiting();
    };
    page.send();
  }
  player.onwaiting = function () {
    clearTimeout(asking);
    asking = setTimeout(askWhy, 2000);
  };
  player.oncanplay = function () {
    if (trouble.textContent === DOWN) trouble.textContent = "";
  };

  player.onloadedmetadata = begin;
  player.onerror = fail;
  if (player.error) fail();
  else if (player.readyState) begin();

  if (window.Intl && Intl.DisplayNames) {
    [].forEach.call(player.querySelectorAll("track"), function (track) {
      if (track.label !== track.srclang) return;
      track.label = new Intl.DisplayNames([track.srclang], {type: "language"}).of(track.srclang);
    });
  }
})();
