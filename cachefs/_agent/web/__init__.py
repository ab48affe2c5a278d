"""`cachefs agent web`: the library over HTTP. It is the web side of `reading`.

running      listens, says who can read, and waits for the end
site         which request gets which answer, and what becomes of an error
addresses, queries, conditions   what a request names and asks for, as the RFCs have it
responses    what all responses share, and sending a long one
outages      answering soon while the link brings nothing; `troubles` has the words for that

files        a file's bytes, sent no faster than its client takes them
media        media types, and what a browser may do with each
viewing      what a file's page shows; `texts` decodes text and subtitles

listings     a folder's response: whole for programs, as HTML or JSON, and in pages for people
folders      a folder's rows, or a search's; from `ordering` and `search`, which use `folding`
arrivals     the files that have come last
summaries    keeps those and the index of names up to date, without holding anybody up
downloads    a folder as a zip file, which `zips` writes
dav          read-only WebDAV

page, folder_page, file_page   the HTML, with `page.html` and `player.js`

Threads. The main one runs the event loop, which never waits for the catalog or the daemon. Two
pools do that: one for names, and one for opening and reading files, so that pages still come while
reads are stuck. One more thread keeps the catalog fresh, and each summary has one while it is
computed.
"""

SITES_WARNING = (
    "With --sites, whoever can add a page to the library can run scripts in visitors' browsers, "
    "and so read the whole library and what other pages have stored there."
)
